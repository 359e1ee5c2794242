"""Small generated inputs, and short ways to run one stage on them."""

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
from affine import Affine

from pipeline.fires import records
from pipeline.fires.catalogue import build_catalogue
from pipeline.io.files import resolve
from pipeline.region import RegionSettings, read_region

CALIFORNIA = (-125, 32, -114, 43)


def region(bbox=None, **settings):
    return read_region(RegionSettings(bbox=bbox, **settings))


def catalogue(path, bbox=CALIFORNIA, years=(1900, 2025), **settings):
    area, fires = region(bbox), records.FireSettings(path=path, **settings)
    files = [records.read_records(file, fires, area.box(100)) for file in resolve(fires.path, records.SUFFIXES)]
    return build_catalogue(files, area, years, fires.date_format)


def square(lon, lat, side=0.02):
    return shapely.box(lon, lat, lon + side, lat + side)


def write_vector(path, shapes, crs=4326, **columns):
    frame = gpd.GeoDataFrame(columns, geometry=list(shapes), crs=crs)
    frame.to_parquet(path) if path.suffix == ".parquet" else frame.to_file(
        path, "KML" if path.suffix == ".kml" else None
    )
    return path


def write_raster(path, values, west, north, cell, crs=4326, **profile):
    profile = {"driver": "GTiff", "count": 1, "dtype": values.dtype, "crs": crs} | profile
    transform = Affine(cell, 0, west, 0, -cell, north)
    with rasterio.open(path, "w", height=len(values), width=values.shape[1], transform=transform, **profile) as raster:
        raster.write(values, 1)
    return path


def points(lon, lat, date="2015-06-15"):
    frame = pd.DataFrame({"lon": np.atleast_1d(lon).astype(float), "lat": lat, "date": date})
    return frame.astype({"lat": float, "date": "datetime64[ms]"})


def covariate(kind, settings, path, **options):
    parsed = settings(path=path, **options)
    return kind(parsed, resolve(parsed.path, kind.suffixes))
