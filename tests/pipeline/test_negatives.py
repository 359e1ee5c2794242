import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import Geod
from scipy import stats

from pipeline.errors import InputError
from pipeline.negatives import NegativeSettings, sample_negatives
from pipeline.region import region_of

from makers import region, square


def sample(area, shapes, inside=True, year=2016, seed=0, **options):
    dates = pd.date_range(f"{year}-07-01", periods=len(shapes)).astype("datetime64[s]")
    perimeters = pd.DataFrame({"shape": shapes, "inside": inside, "date": dates})
    return sample_negatives(area, perimeters, year, NegativeSettings(**options), seed)


def test_points_are_uniform_by_area_not_by_degree():
    found = sample(region((0, 0, 40, 80)), [square(50, 0)], ratio=20_000)
    # By Archimedes, area is uniform in the sine of latitude; the ellipsoid moves that by less than this test sees.
    assert stats.kstest(np.sin(np.radians(found["lat"])) / np.sin(np.radians(80)), "uniform").pvalue > 0.01
    assert stats.kstest(found["lon"] / 40, "uniform").pvalue > 0.01
    days = found["date"].dt.day_of_year
    assert (days.min(), days.max()) == (1, 366)
    assert stats.chisquare(np.bincount(days)[1:]).pvalue > 0.01


def test_islands_get_their_share():
    islands = np.array([square(-170, 0, 0.01), shapely.Polygon([(20, 0), (20.02, 0), (20, 0.03)])])
    found = sample(region_of(islands), [square(100, 50)], ratio=4000)
    assert stats.binomtest(int((found["lon"] < 0).sum()), 4000, 0.25).pvalue > 0.01


@settings(max_examples=25)
@given(st.floats(-180, 179), st.floats(-80, 79), st.integers(0, 2**32 - 1))
def test_points_stay_in_the_region_and_clear_of_fires_inside_and_outside_it(west, south, seed):
    area = region((west, south, west + 1, south + 1))
    shapes = [square(west + 0.4, south + 0.4), square(west + 1.01, south + 0.5)]
    found = sample(area, shapes, [True, False], seed=seed, ratio=1500)
    assert len(found) == 1500
    assert found["lon"].between(west, west + 1).all() and found["lat"].between(south, south + 1).all()
    for shape in shapes:
        assert 0.1 < shapely.distance(shape, shapely.points(found[["lon", "lat"]])).min() < 0.13


def test_a_buffer_in_km_is_true_distance_far_north_and_across_the_antimeridian():
    found = sample(region((179, 69.7, -179, 70.3)), [square(180, 70, 1e-6)], ratio=4000, buffer_km=20)
    km = Geod(ellps="WGS84").inv(found["lon"], found["lat"], np.full(4000, 180), np.full(4000, 70))[2] / 1000
    assert found["lon"].abs().between(179, 180).all()
    for beside in ((found["lat"] - 70).abs() < 0.03, found["lon"].abs() > 179.9):
        assert 20 < km[beside].min() < 21


def test_the_draw_depends_on_seed_and_year_alone():
    def draw(**options):
        return sample(region((0, 0, 1, 1)), [square(0.5, 0.5)], ratio=5, **options)["lon"].tolist()

    assert draw() == draw() == draw(dates="matched")
    assert draw() != draw(seed=1) != draw(year=2017) != draw()


def test_matched_dates_are_the_fires_own():
    found = sample(region((0, 0, 5, 5)), [square(1, 1), square(2, 2), square(3, 3)], dates="matched", ratio=2)
    assert sorted(found["date"].dt.day) == [1, 1, 2, 2, 3, 3]


def test_a_sliver_of_room_is_found_and_none_is_an_error():
    area, fire = region((0, 0, 1, 1)), [shapely.box(0, 0, 0.8999, 1)]
    assert (sample(area, fire, ratio=200)["lon"] > 0.9999).sum() == 200
    with pytest.raises(InputError, match=r"buffer_deg = 0\.2.*2016 leave no room"):
        sample(area, fire, buffer_deg=0.2)
    with pytest.raises(InputError, match="over the limit"):
        sample(area, fire, ratio=1e9)
