"""What each weather product holds, and how its time steps make a UTC day."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from pipeline.geodesy import Floats

Values = Mapping[str, Floats]

PRECIPITATION = "tp"


def saturation_kpa(kelvin: Floats) -> Floats:
    """Saturation vapour pressure over water, as ECMWF computes it."""
    return 0.61121 * np.exp(17.502 * (kelvin - 273.16) / (kelvin - 32.19))


def _from_dew_point(steps: Values) -> Values:
    capacity, vapour = saturation_kpa(steps["t2m"]), saturation_kpa(steps["d2m"])
    return {"temp_c": steps["t2m"] - 273.15, "rh_pct": 100 * vapour / capacity, "vpd_kpa": capacity - vapour}


def _from_extremes(days: Values) -> Values:
    temperature, humidity = (days["tmmx"] + days["tmmn"]) / 2, (days["rmax"] + days["rmin"]) / 2
    return {"temp_c": temperature - 273.15, "rh_pct": humidity, "vpd_kpa": days["vpd"]}


@dataclass(frozen=True)
class Product:
    """`reset_hours` is how often accumulated precipitation starts again from zero; None for daily files.

    A day's total is then the sum of the values at the end of each period: at 12 and 24 h for ERA-Interim, at each
    hour for ERA5, at 24 h for ERA5-Land.
    """

    name: str
    reset_hours: int | None
    states: tuple[str, ...] = ("t2m", "d2m")
    derive: Callable[[Values], Values] = _from_dew_point
    state_hours: tuple[int, ...] | None = None  # None takes the files' own, if they are evenly spread
    finest_step_hours: int = 1
    precipitation_unit: str | None = "m"  # for files that state none
    last_day: str | None = None

    @property
    def variables(self) -> tuple[str, ...]:
        return (*self.states, PRECIPITATION)


PRODUCTS = {
    product.name: product
    for product in (
        Product("era-interim", 12, state_hours=(0, 6, 12, 18), finest_step_hours=3, last_day="2019-08-31"),
        Product("era5", 1),
        Product("era5-land", 24),
        Product("gridmet", None, ("tmmx", "tmmn", "rmax", "rmin", "vpd"), _from_extremes, precipitation_unit="mm"),
        Product("daily", None, precipitation_unit=None),
    )
}


@dataclass(frozen=True)
class Quantity:
    """A physical quantity: (factor, offset) from each unit to ours, and the values that can be real, in ours."""

    unit: str
    conversions: Mapping[str, tuple[float, float]]
    plausible: tuple[float, float]
    tolerance: float  # by which two copies of a value may differ, from packing


def _units(*groups: tuple[str, float, float]) -> dict[str, tuple[float, float]]:
    return {name: (factor, offset) for names, factor, offset in groups for name in names.split()}


_TEMPERATURE = Quantity(
    "K",
    _units(
        ("k kelvin degk", 1, 0), ("c degc celsius degcelsius", 1, 273.15), ("f degf fahrenheit", 5 / 9, 459.67 / 1.8)
    ),
    (160, 345),
    0.05,
)
_WATER = Quantity(
    "mm",
    _units(
        ("m metre meter metres meters m/day mday-1 mofwaterequivalent", 1000, 0),
        ("mm millimeters millimetres mm/day mm/d mmday-1 mmd-1 kgm-2 kg/m2", 1, 0),
        ("in inch inches", 25.4, 0),
    ),
    (-0.1, 2000),
    0.05,
)
_HUMIDITY = Quantity("%", _units(("% percent", 1, 0), ("1", 100, 0)), (0, 101), 0.2)
_PRESSURE = Quantity("kPa", _units(("kpa", 1, 0), ("hpa", 0.1, 0), ("pa", 0.001, 0)), (0, 20), 0.02)

# Each variable's quantity and its other names, in lower case.
VARIABLES: dict[str, tuple[Quantity, tuple[str, ...]]] = {
    "t2m": (_TEMPERATURE, ("2t", "var_2t", "2m_temperature", "temperature_2m")),
    "d2m": (_TEMPERATURE, ("2d", "var_2d", "2m_dewpoint_temperature", "dewpoint_temperature_2m")),
    "tp": (_WATER, ("total_precipitation", "pr", "precipitation_amount", "precipitation")),
    "tmmx": (_TEMPERATURE, ("daily_maximum_temperature",)),
    "tmmn": (_TEMPERATURE, ("daily_minimum_temperature",)),
    "rmax": (_HUMIDITY, ("daily_maximum_relative_humidity",)),
    "rmin": (_HUMIDITY, ("daily_minimum_relative_humidity",)),
    "vpd": (_PRESSURE, ("mean_vapor_pressure_deficit", "daily_mean_vapor_pressure_deficit")),
}
