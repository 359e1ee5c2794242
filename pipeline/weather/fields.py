"""Weather files of any dialect, as fields: one variable on (time, latitude, longitude), in our units, read lazily."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from tempfile import mkdtemp

import numpy as np
import pandas as pd
import xarray as xr

from pipeline.errors import InputError, first_line, listed
from pipeline.geodesy import Floats
from pipeline.io import archives
from pipeline.io.archives import Member
from pipeline.io.files import is_zarr, leading_bytes
from pipeline.weather.products import PRECIPITATION, VARIABLES, Product

SUFFIXES = frozenset({".nc", ".nc4", ".netcdf", ".grib", ".grb", ".grib2", ".grb2", ".zarr", ".zip", ".gz"})

_AXES = {"lat": ("latitude", "lat"), "lon": ("longitude", "lon"), "time": ("valid_time", "time", "day", "date")}
_FORECAST_AXES = {"forecast_reference_time": "time", "forecast_period": "step"}
# gridMET gives maximum and minimum the same variable name, and tells them apart in attributes and file names.
_SHARED_NAMES = ("air_temperature", "relative_humidity")
_GRIB_NAMES = {"t2m": "2t", "d2m": "2d", "tp": "tp"}
_READ_ERRORS = (OSError, ValueError, RuntimeError, EOFError, KeyError)


@dataclass(frozen=True, eq=False)
class Field:
    variable: str
    label: str
    file: Path
    times: np.ndarray  # datetime64[m]; the day's start for daily products
    lat: Floats
    lon: Floats
    provisional: bool  # ERA5T, which the final ERA5 replaces
    data: xr.Variable
    factor: float
    offset: float

    def read(self, steps: np.ndarray, row: np.ndarray, column: np.ndarray) -> Floats:
        """Values of shape (steps, nodes), from the smallest box that holds them."""
        box = tuple(slice(int(index.min()), int(index.max()) + 1) for index in (steps, row, column))
        try:
            slab = self.data[dict(zip(("time", "lat", "lon"), box, strict=True))].load().transpose("time", "lat", "lon")
        except _READ_ERRORS as error:
            raise _unreadable(self.label, error) from error
        nodes = slab.values[:, row - box[1].start, column - box[2].start][steps - box[0].start]
        values = nodes.astype(float) * self.factor + self.offset
        quantity = VARIABLES[self.variable][0]
        if (wrong := (values < quantity.plausible[0]) | (values > quantity.plausible[1])).any():
            cause = f"{self.variable} comes to {values[wrong][0]:.6g} {quantity.unit}, which cannot be"
            raise InputError(self.label, cause, "Correct the variable's units or _FillValue attribute.")
        return values


def open_fields(files: Sequence[Path], product: Product, scratch: Path) -> list[Field]:
    """Every field of the product's variables. Archives are unpacked below `scratch`, which must outlive the fields."""
    fields: list[Field] = []
    others = set()
    for file in files:
        for member in archives.members(file, SUFFIXES, scratch):
            for dataset in _datasets(member, product, scratch):
                for name, array in dataset.data_vars.items():
                    if (variable := _variable(str(name), array, member.label)) in product.variables:
                        fields += _fields(array, variable, member, file, product)
                    else:
                        others.add(str(name))
    present = {field.variable for field in fields}
    if missing := [variable for variable in product.variables if variable not in present]:
        raise InputError(
            listed(files, 2),
            f"has no {', '.join(missing)}; it holds {listed(sorted(present | others), 12) or 'nothing known'}",
            f"The product '{product.name}' needs {', '.join(product.variables)}: add the files, or correct product.",
        )
    return fields


def _unreadable(label: str, error: BaseException) -> InputError:
    cause = f"is damaged, cut short or not NetCDF, GRIB or Zarr ({first_line(error).split(': ' + chr(39))[0]})"
    return InputError(label, cause, "Download it again.")


def _datasets(file: Member, product: Product, scratch: Path) -> list[xr.Dataset]:
    start = leading_bytes(file.path)
    is_grib = b"GRIB" in start[:128] and not start.startswith((b"CDF", b"\x89HDF"))
    extra, module = ("grib", "cfgrib") if is_grib else ("zarr", "zarr") if is_zarr(file.path) else ("", "netCDF4")
    if not find_spec(module):
        remedy = f"Install puomm with that extra: pip install '.[{extra}]' in its folder."
        raise InputError(file.label, f"reading it needs the '{extra}' extra", remedy)
    common = {"cache": False, "decode_timedelta": True, "create_default_indexes": False}
    try:
        if is_grib:
            from eccodes import CodesInternalError

            try:
                index = f"{mkdtemp(dir=scratch)}/index"  # one scan for all variables, and nothing left beside the file
                names = [_GRIB_NAMES[variable] for variable in product.variables if variable in _GRIB_NAMES]
                options = ({"filter_by_keys": {"shortName": n}, "indexpath": index, "errors": "raise"} for n in names)
                return [xr.open_dataset(file.path, engine="cfgrib", **common, **option) for option in options]  # type: ignore[arg-type]
            except CodesInternalError as error:
                raise ValueError(str(error)) from error
        if extra:
            return [xr.open_dataset(file.path, engine="zarr", consolidated=False, **common)]  # type: ignore[arg-type]
        dataset = xr.open_dataset(file.path, engine="netcdf4", **common)  # type: ignore[arg-type]
    except _READ_ERRORS as error:
        raise _unreadable(file.label, error) from error
    if start.startswith(b"CDF"):
        _check_whole(file)
    return [dataset]


def _check_whole(file: Member) -> None:
    """The NetCDF library reads the lost end of a classic file as zeros, which unpack to ordinary values."""
    from scipy.io import netcdf_file

    if leading_bytes(file.path)[3] in (1, 2):
        try:
            netcdf_file(file.path, mmap=True).close()
        except (ValueError, TypeError, IndexError) as error:
            raise InputError(file.label, "is cut short", "Download it again.") from error


def _variable(name: str, array: xr.DataArray, label: str) -> str:
    clues = [name.lower()]
    if clues[0] in _SHARED_NAMES:
        clues = [str(array.attrs.get(key, "")).lower() for key in ("long_name", "standard_name")]
        clues += re.findall(r"[a-z]+", Path(label).stem.lower())
    known = (v for clue in clues for v, (_, aliases) in VARIABLES.items() if clue == v or clue in aliases)
    return next(known, "")


def _fields(array: xr.DataArray, variable: str, member: Member, file: Path, product: Product) -> Iterator[Field]:
    array = array.rename(
        {old: new for old, new in _FORECAST_AXES.items() if old in array.coords and new not in array.coords}
    )
    label, names = member.label, {str(name).lower(): name for name in array.coords}
    if {"step", "time"} <= names.keys() and "valid_time" not in names and array["step"].dtype.kind == "m":
        array, names["valid_time"] = array.assign_coords(valid_time=array["time"] + array["step"]), "valid_time"
    axis = {key: next((names[name] for name in known if name in names), None) for key, known in _AXES.items()}
    if None in axis.values() or any(array[axis[key]].dims != (axis[key],) for key in ("lat", "lon")):
        cause = f"{variable} is not on a regular grid of time, latitude and longitude (it has {listed(array.dims)})"
        raise InputError(label, cause, "Download or convert it on a longitude/latitude grid.")
    factor, offset = _conversion(array, variable, label, product)
    lat, lon = (_coordinates(array[axis[key]].values) for key in ("lat", "lon"))
    for piece in _pieces(array, variable, product, label, {axis["lat"], axis["lon"]}):
        stamps = piece[axis["time"]]
        if stamps.dtype.kind != "M" or stamps.ndim > 1:
            raise InputError(label, "its times are not dates of the ordinary calendar", "Correct the time's units.")
        if not stamps.ndim:
            piece = piece.drop_vars("time", errors="ignore").expand_dims("time")
        times = pd.DatetimeIndex(stamps.values.ravel()).round("min").to_numpy().astype("datetime64[m]")
        rename = {axis["lat"]: "lat", axis["lon"]: "lon"}
        data = piece.variable.copy(deep=False)
        data.dims = tuple(rename.get(dim, "time") for dim in data.dims)
        versions = np.broadcast_to(piece.coords.get("expver", 1), len(times)).astype(int)
        for provisional in np.unique(versions != 1):
            own = np.flatnonzero((versions != 1) == provisional)
            part = data if len(own) == len(times) else data[{"time": own}]
            yield Field(variable, label, file, times[own], lat, lon, bool(provisional), part, factor, offset)


def _pieces(array: xr.DataArray, variable: str, product: Product, label: str, space: set) -> Iterator[xr.DataArray]:
    """Slices with at most one dimension beside latitude and longitude."""
    for dim in array.dims:
        if dim in ("expver", "step") or (dim not in space and dim not in _AXES["time"] and array.sizes[dim] == 1):
            for index in range(array.sizes[dim]):
                yield from _pieces(array.isel({dim: index}), variable, product, label, space)
            return
        if dim not in space and str(dim).lower() not in _AXES["time"]:
            cause = f"{variable} has {array.sizes[dim]} values of '{dim}' for each time and place"
            raise InputError(label, cause, "Download a single one: the reanalysis itself, at the surface.")
    if "step" in array.coords and array["step"].dtype.kind == "m" and variable == PRECIPITATION:
        # Step 0 has accumulated nothing, and longer forecasts run on past the next start.
        hours = array["step"].values / np.timedelta64(1, "h")
        if product.reset_hours and product.reset_hours > 1 and not ((hours > 0) & (hours <= product.reset_hours)).any():
            return
    yield array


def _coordinates(values: np.ndarray) -> Floats:
    return np.round(values.astype(float), 4 if values.dtype == np.float32 else 9)


def _conversion(array: xr.DataArray, variable: str, label: str, product: Product) -> tuple[float, float]:
    quantity = VARIABLES[variable][0]
    assumed = product.precipitation_unit if variable == PRECIPITATION else quantity.unit
    stated = str(array.attrs.get("units") or assumed or "")
    unit = re.sub(r"[\s_*^]", "", re.sub(r"degrees?|°", "deg", stated.lower()))
    if unit in ("kgm-2s-1", "kg/m2/s", "mm/s") and variable == PRECIPITATION and product.reset_hours is None:
        return 86_400.0, 0.0
    if unit not in quantity.conversions:
        cause = (
            f"{variable} is in '{stated}', which is not a known unit for it" if stated else f"{variable} has no units"
        )
        raise InputError(label, cause, f"Set its units attribute, to {quantity.unit} for instance.")
    return quantity.conversions[unit]
