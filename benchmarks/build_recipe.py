"""The usual way to build the table, and the floor: decoding the needed input once. Neither uses the pipeline."""

import subprocess
from pathlib import Path

import geopandas as gpd
import netCDF4
import numpy as np
import pandas as pd
import pyogrio
import rasterio
import xarray as xr
from pyproj import Geod
from rasterio.windows import from_bounds
from scipy import ndimage
from scipy.spatial import KDTree

WINDOWS = (1, 2, 3, 7, 14, 30, 60, 90)
MARGIN_DEG = 3


def fires(folder: Path, region: gpd.GeoSeries) -> pd.DataFrame:
    frame = pd.concat([gpd.read_file(path) for path in sorted(folder.glob("*.shp"))]).query("Type == 'FinalArea'")
    geod, rng = Geod(ellps="WGS84"), np.random.default_rng(0)
    frame["z_km2"] = [abs(geod.geometry_area_perimeter(shape)[0]) / 1e6 for shape in frame.geometry]
    for _, own in frame.groupby(frame["IDate"].str[:4]):
        free = region.iloc[0].difference(gpd.GeoSeries(own.geometry.to_numpy()).buffer(0.1).union_all())
        gpd.GeoSeries([free]).sample_points(len(own), rng=rng)
    return frame.set_index(frame["Id"].astype(str))[["z_km2"]]


def terrain(path: Path, points: pd.DataFrame, scratch: Path) -> pd.DataFrame:
    """gdaldem's slope and aspect take degrees as square, so only the others can be compared."""
    with rasterio.open(path) as raster:
        heights, cells = raster.read(1), rasterio.transform.rowcol(raster.transform, points["lon"], points["lat"])
    low, high = ndimage.minimum_filter(heights, 5)[cells], ndimage.maximum_filter(heights, 5)[cells]
    values = {"elevation_m": heights[cells], "dissection": (heights[cells] - low) / np.maximum(high - low, 1)}
    for mode, name in {"slope": "_slope", "aspect": "_aspect", "TPI": "tpi_m", "TRI": "tri_m"}.items():
        subprocess.run(
            ["gdaldem", mode, "-q", *(["-s", "111120"] * (mode == "slope")), path, scratch / "d.tif"], check=True
        )
        with rasterio.open(scratch / "d.tif") as raster:
            values[name] = raster.read(1)[cells]
    return pd.DataFrame(values).drop(columns=["_slope", "_aspect"])


def weather(folder: Path, points: pd.DataFrame) -> pd.DataFrame:
    states, rain = (
        xr.concat([xr.load_dataset(p) for p in sorted(folder.glob(f"*_{k}.nc"))], "time") for k in ("an", "fc")
    )
    es, e = (0.61121 * np.exp(17.502 * (states[v] - 273.16) / (states[v] - 32.19)) for v in ("t2m", "d2m"))
    daily = (
        xr.Dataset({"temp_c": states["t2m"] - 273.15, "rh_pct": 100 * e / es, "vpd_kpa": es - e})
        .resample(time="1D")
        .mean()
    )
    closing = rain["tp"].sel(time=rain["time"].dt.hour.isin([0, 12])).clip(0)
    total = closing.assign_coords(time=closing["time"] - np.timedelta64(1, "h")).resample(time="1D").sum() * 1000
    lon, lat, date = (xr.DataArray(v, dims="point") for v in (points["lon"] % 360, points["lat"], points["date"]))
    # Four selections, because `interp` loops over the points in Python.
    nodes = [(lon // 0.75 * 0.75 + dx, lat // 0.75 * 0.75 + dy) for dx in (0, 0.75) for dy in (0, 0.75)]
    corners, values = [(x, y, (1 - abs(x - lon) / 0.75) * (1 - abs(y - lat) / 0.75)) for x, y in nodes], {}
    for days in WINDOWS:
        rolled = daily.rolling(time=days).mean().assign(precip_mm=total.rolling(time=days).sum())
        picked = sum(
            rolled.sel(time=date, longitude=x, latitude=y).drop_vars(["longitude", "latitude"]) * w
            for x, y, w in corners
        )
        values |= {f"{name}_{days}d": picked[name].values for name in picked.data_vars}
    return pd.DataFrame(values)


def _around(raster: rasterio.DatasetReader, points: pd.DataFrame, margin: float) -> rasterio.windows.Window:
    corners = (*points[["lon", "lat"]].min() - margin, *points[["lon", "lat"]].max() + margin)
    return from_bounds(*corners, raster.transform).round_offsets().round_lengths()


def population(folder: Path, points: pd.DataFrame) -> pd.DataFrame:
    def on_sphere(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        lon, lat = np.radians(lon), np.radians(lat)
        return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])

    parts = []
    for epoch, own in points.groupby((points["date"].dt.year / 5).round().astype(int) * 5):
        with rasterio.open(next(folder.glob(f"*{epoch}*.tif"))) as raster:
            window = _around(raster, points, MARGIN_DEG)
            density, transform = raster.read(1, window=window), raster.window_transform(window)
        values = {"pop_density": density[rasterio.transform.rowcol(transform, own["lon"], own["lat"])]}
        for name, low, high in (("dist_high_pop_km", 300, np.inf), ("dist_low_pop_km", 10, 300)):
            centres = rasterio.transform.xy(transform, *np.nonzero((density >= low) & (density < high)))
            chord = KDTree(on_sphere(*centres)).query(on_sphere(own["lon"], own["lat"]))[0]
            within = (values["pop_density"] >= low) & (values["pop_density"] < high)
            values[name] = np.where(within, 0, 2 * 6371.0088 * np.arcsin(chord / 2))
        parts.append(pd.DataFrame(values, own.index))
    return pd.concat(parts).sort_index()


def decode_fires(folder: Path) -> None:
    for path in folder.glob("*.shp"):
        pyogrio.read_dataframe(path)


def decode_terrain(path: Path, points: pd.DataFrame) -> None:
    with rasterio.open(path) as raster:
        cells = np.array(rasterio.transform.rowcol(raster.transform, points["lon"], points["lat"])).T
        for block in np.unique(cells // raster.block_shapes[0], axis=0):
            raster.read(1, window=raster.block_window(1, *block))


def decode_weather(folder: Path) -> None:
    for path in folder.glob("*.nc"):
        with netCDF4.Dataset(path) as dataset:
            [variable[:] for variable in dataset.variables.values()]


def decode_population(folder: Path, points: pd.DataFrame) -> None:
    for path in folder.glob("*.tif"):
        with rasterio.open(path) as raster:
            raster.read(1, window=_around(raster, points, 0))
