"""Rasters and folders of tiles as one surface, read only in the blocks that are asked for."""

import warnings
import zipfile
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import rasterio
from numpy.typing import NDArray
from pyproj import CRS, Transformer
from rasterio.enums import MaskFlags
from rasterio.errors import RasterioError
from rasterio.windows import Window

from pipeline import geodesy, limits
from pipeline.errors import InputError, first_line
from pipeline.geodesy import Floats
from pipeline.io import archives
from pipeline.io.files import is_litter

Ints = NDArray[np.int64]

_PLAIN = frozenset({".tif", ".tiff", ".hgt", ".vrt", ".asc", ".nc", ".nc4", ".img", ".bil"})
SUFFIXES = _PLAIN | {".zip", ".gz"}
_CACHE_BYTES = 128 * 1024**2
_OPEN_FILES = 16
_GDAL_CACHE_BYTES = 48 * 1024**2
_WIDEST_SEARCH_CELLS = 32


@dataclass(frozen=True, eq=False)
class Tile:
    """One raster's grid and encoding. Rows and columns are continuous: a cell's centre is at +0.5."""

    address: str
    label: str
    file: Path
    shape: tuple[int, int]
    transform: Any
    crs_wkt: str | None  # None for longitude and latitude
    chunk: tuple[int, int]
    dtype: str
    nodata: float | None
    has_mask: bool
    scale: float
    offset: float
    unit: str
    bands: int
    tags: dict[str, str]
    band: int = 1

    def to_grid(self, lon: Floats, lat: Floats) -> tuple[Floats, Floats]:
        if self.crs_wkt:
            x, y = _transformer(self.crs_wkt).transform(lon, lat)
            x, y = np.where(np.isfinite(x), x, 1e30), np.where(np.isfinite(y), y, 1e30)
        else:
            x, y = geodesy.wrap(lon, self.transform.c + self.transform.a * self.shape[1] / 2), lat
        inverse = ~self.transform
        return inverse.d * x + inverse.e * y + inverse.f, inverse.a * x + inverse.b * y + inverse.c

    def to_lon_lat(self, row: Floats, column: Floats) -> tuple[Floats, Floats]:
        t = self.transform
        x, y = t.a * column + t.b * row + t.c, t.d * column + t.e * row + t.f
        return _transformer(self.crs_wkt).transform(x, y, direction="INVERSE") if self.crs_wkt else (x, y)

    def holds(self, row: np.ndarray, column: np.ndarray) -> NDArray[np.bool_]:
        return (row >= 0) & (row < self.shape[0]) & (column >= 0) & (column < self.shape[1])

    def steps_m(self, row: Floats, column: Floats) -> Floats:
        """On the ground, (east, north) of one step along a row, then of one step down a column: shape (n, 2, 2)."""
        steps = []
        for down, across in ((0.0, 0.5), (0.5, 0.0)):
            (lon0, lat0), (lon1, lat1) = (self.to_lon_lat(row + s * down, column + s * across) for s in (-1, 1))
            east, north = geodesy.metres_per_degree((lat0 + lat1) / 2)
            steps.append(np.stack([geodesy.wrap(lon1 - lon0) * east, (lat1 - lat0) * north], axis=-1))
        return np.stack(steps, axis=1)

    @cached_property
    def cell_km(self) -> tuple[float, float]:
        """Width and height of the middle cell."""
        steps = self.steps_m(np.array([self.shape[0] / 2]), np.array([self.shape[1] / 2]))[0]
        width, height = np.linalg.norm(steps, axis=1) / 1000
        return float(width), float(height)


@lru_cache(maxsize=32)
def _transformer(wkt: str) -> Transformer:
    return Transformer.from_crs(4326, wkt, always_xy=True)


def open_tiles(files: Sequence[Path], crs: str | None) -> list[Tile]:
    """The grid of each raster in the files, which may be zipped or gzipped. No values are read."""
    with rasterio.Env():
        return [_tile(address, label, file, crs) for file in files for address, label in _addresses(file)]


def _addresses(file: Path) -> Iterator[tuple[str, str]]:
    kind = archives.kind_of(file)
    if kind != "zip":
        yield f"/vsi{kind}/{file}" if kind else str(file), str(file)
        return
    try:
        with zipfile.ZipFile(file) as archive:
            entries = archive.infolist()
    except archives.DAMAGE as error:
        raise archives.damaged(file, error) from error
    if sum(entry.file_size for entry in entries) > limits.UNPACKED_BYTES:
        raise InputError(file, "unpacks to more than the limit for archives", "Unpack it and give the folder instead.")
    names = [PurePosixPath(entry.filename) for entry in entries]
    names = [name for name in names if name.suffix.lower() in _PLAIN and not any(map(is_litter, name.parts))]
    if not names:
        raise InputError(file, "holds no raster", "Check that the download is complete.")
    for name in sorted(names):
        yield f"/vsizip/{{{file}}}/{name}", f"{file}/{name}"


def _open(address: str, label: str) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return rasterio.open(address)
    except RasterioError as error:
        remedy = "Download it again."
        if ".hgt" in label.lower():
            remedy = "An .hgt tile must be whole, and keep its name (like N37W120.hgt), which gives its position."
        raise InputError(label, "is damaged, cut short or not a raster", remedy) from error


def _tile(address: str, label: str, file: Path, stated_crs: str | None) -> Tile:
    with _open(address, label) as raster:
        if raster.count == 0:
            raise InputError(label, "holds several variables", "Save the one that is meant as a GeoTIFF.")
        if raster.transform.is_identity:
            raise InputError(label, "does not say where on Earth it lies", "Export it again as a GeoTIFF.")
        west, south, east, north = raster.bounds
        in_degrees = max(abs(west), abs(east)) <= 361 and max(abs(south), abs(north)) <= 91
        crs = CRS.from_user_input(stated_crs) if stated_crs else raster.crs
        if not (crs.is_projected if crs else False) and not in_degrees:
            remedy = 'Give it in the study, such as crs = "EPSG:3310".'
            raise InputError(label, "is not in degrees, and names no coordinate system that fits", remedy)
        height, width = raster.block_shapes[0]
        # Files stored in rows must decode whole rows, so those are read in wide bands.
        chunk = (max(height, 64), 2048) if width == raster.width else (max(height, 128), max(width, 128))
        return Tile(
            address,
            label,
            file,
            raster.shape,
            raster.transform,
            crs.to_wkt() if crs and crs.is_projected else None,
            (min(chunk[0], 2048), min(chunk[1], 2048)),
            raster.dtypes[0],
            raster.nodata,
            MaskFlags.per_dataset in raster.mask_flag_enums[0],
            raster.scales[0],
            raster.offsets[0],
            (raster.units[0] or "").strip().lower(),
            raster.count,
            raster.tags() | raster.tags(1),
        )


@dataclass
class Cells:
    """For each point, the cell that stands for it: its tile's position in the mosaic, or -1, and its row and column."""

    tile: Ints
    row: Ints
    column: Ints
    value: Floats
    covered: NDArray[np.bool_]  # within some tile, even if on nodata
    moved: NDArray[np.bool_]  # the cell is the nearest valid one, not the one that holds the point


class Mosaic:
    """Tiles as one surface. Where they overlap, the finest valid one counts. Values outside `plausible` are nodata."""

    def __init__(self, tiles: Sequence[Tile], plausible: tuple[float, float]) -> None:
        self.tiles = sorted(tiles, key=lambda tile: (float(f"{tile.cell_km[1]:.2g}"), tile.label))
        self.plausible = plausible
        self._rasters: OrderedDict[Tile, Any] = OrderedDict()
        self._chunks: OrderedDict[tuple[Tile, int, int], np.ndarray] = OrderedDict()
        self._cached_bytes = 0

    def __enter__(self) -> "Mosaic":
        self._environment = rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE_BYTES)
        self._environment.__enter__()
        return self

    def __exit__(self, *exception: object) -> None:
        while self._rasters:
            self._rasters.popitem()[1].close()
        self._chunks.clear()
        self._cached_bytes = 0
        self._environment.__exit__()

    def locate(self, lon: Floats, lat: Floats, reach_km: float = 0.0) -> Cells:
        """The cell that holds each point; on nodata within a tile, the nearest valid one within `reach_km`."""
        n = len(lon)
        cells = Cells(*np.full((3, n), -1), np.full(n, np.nan), *np.zeros((2, n), dtype=bool))  # type: ignore[call-arg]
        for index, tile in enumerate(self.tiles):
            todo = np.flatnonzero(np.isnan(cells.value))
            # The nudge gives a point on a cell's edge to the same side, whatever the rounding.
            row, column = (np.floor(v + 1e-9) for v in tile.to_grid(lon[todo], lat[todo]))
            inside = tile.holds(row, column)
            todo, row, column = todo[inside], row[inside].astype(int), column[inside].astype(int)
            cells.tile[todo], cells.row[todo], cells.column[todo] = index, row, column
            cells.value[todo], cells.covered[todo] = self.values(tile, row, column), True
        if reach_km:
            self._move_to_valid(cells, lon, lat, reach_km)
        cells.tile[np.isnan(cells.value)] = -1
        return cells

    def windows(self, tile: Tile, row: Ints, column: Ints, half: int) -> Floats:
        """The square around each cell, of shape (n, 2 half + 1, 2 half + 1), continued into neighbouring tiles."""
        offsets = np.arange(-half, half + 1)
        rows, columns = np.broadcast_arrays(row[:, None, None] + offsets[:, None], column[:, None, None] + offsets)
        inside = tile.holds(rows, columns)
        values = np.full(rows.shape, np.nan)
        values[inside] = self.values(tile, rows[inside], columns[inside])
        elsewhere = np.isnan(values) if len(self.tiles) > 1 else ~inside
        values[elsewhere] = self.locate(*tile.to_lon_lat(rows[elsewhere] + 0.5, columns[elsewhere] + 0.5)).value
        return values

    def values(self, tile: Tile, row: Ints, column: Ints) -> Floats:
        """Cells of one tile, each block decoded once."""
        height, width = tile.chunk
        across = -(-tile.shape[1] // width)
        keys = row // height * across + column // width
        order = np.argsort(keys, kind="stable")
        raw = np.empty(len(keys))
        for group in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else []:
            i, j = divmod(int(keys[group[0]]), across)
            raw[group] = self.stored(tile, i, j)[row[group] - i * height, column[group] - j * width]
        return self.decoded(tile, raw)

    def decoded(self, tile: Tile, stored: np.ndarray) -> Floats:
        values = stored.astype(float)
        if tile.nodata is not None:
            values[values == (np.float32(tile.nodata) if tile.dtype == "float32" else tile.nodata)] = np.nan
        if (tile.scale, tile.offset) != (1, 0):
            values = values * tile.scale + tile.offset
        values[(values < self.plausible[0]) | (values > self.plausible[1])] = np.nan
        return values

    def stored(self, tile: Tile, i: int, j: int) -> np.ndarray:
        """One chunk as the file stores it."""
        if (tile, i, j) not in self._chunks:
            chunk = self._read(tile, Window(j * tile.chunk[1], i * tile.chunk[0], tile.chunk[1], tile.chunk[0]))
            while self._chunks and self._cached_bytes + chunk.nbytes > _CACHE_BYTES:
                self._cached_bytes -= self._chunks.popitem(last=False)[1].nbytes
            self._chunks[tile, i, j] = chunk
            self._cached_bytes += chunk.nbytes
        return self._chunks[tile, i, j]

    def _read(self, tile: Tile, window: Window) -> np.ndarray:
        if tile not in self._rasters:
            if len(self._rasters) >= _OPEN_FILES:
                self._rasters.popitem(last=False)[1].close()
            self._rasters[tile] = _open(tile.address, tile.label)
        try:
            values = self._rasters[tile].read(tile.band, window=window, masked=tile.has_mask)
        except RasterioError as error:
            cause = f"is damaged or cut short ({first_line(error.__cause__ or error)})"
            raise InputError(tile.label, cause, "Download it again.") from error
        return values.astype(float).filled(np.nan) if tile.has_mask else values

    def _move_to_valid(self, cells: Cells, lon: Floats, lat: Floats, reach_km: float) -> None:
        stranded = np.flatnonzero(cells.covered & np.isnan(cells.value))
        for index in np.unique(cells.tile[stranded]):
            tile, own = self.tiles[index], stranded[cells.tile[stranded] == index]
            # Twice the cells that the middle of the tile needs, as cells narrow towards the poles.
            half = min(int(2 * reach_km / min(tile.cell_km)) + 1, _WIDEST_SEARCH_CELLS)
            down, across = (offset.ravel() for offset in np.mgrid[-half : half + 1, -half : half + 1])
            for points in np.array_split(own, 1 + len(own) * len(down) // 500_000):
                values = self.windows(tile, cells.row[points], cells.column[points], half).reshape(len(points), -1)
                near_land = ~np.isnan(values).all(axis=1)
                points, values = points[near_land], values[near_land]
                rows, columns = cells.row[points, None] + down, cells.column[points, None] + across
                centres = tile.to_lon_lat(rows + 0.5, columns + 0.5)
                km = geodesy.great_circle_km(lon[points, None], lat[points, None], *centres)
                km[np.isnan(values)] = np.inf
                reached = np.flatnonzero(km.min(axis=1) <= reach_km)
                best, points = (reached, km.argmin(axis=1)[reached]), points[reached]
                cells.row[points], cells.column[points] = rows[best], columns[best]
                cells.value[points], cells.moved[points] = values[best], True


def coverage_notes(cells: Cells, reach_km: float) -> NDArray[np.object_]:
    """For each point, what `Covariate.sample` should say of its cell."""
    notes = np.full(len(cells.value), "", dtype=object)
    notes[cells.moved] = f"on nodata; took the nearest valid cell within {reach_km:.3g} km"
    notes[np.isnan(cells.value)] = f"missing: only nodata or implausible values within {reach_km:.3g} km"
    notes[~cells.covered] = "missing: outside the rasters"
    return notes
