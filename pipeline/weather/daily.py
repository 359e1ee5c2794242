"""From fields to one value for each UTC day and grid node, by the product's rules, checked against the data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pipeline.errors import InputError
from pipeline.geodesy import Floats
from pipeline.weather.fields import Field
from pipeline.weather.grid import Grid, Ints
from pipeline.weather.products import PRECIPITATION, PRODUCTS, VARIABLES, Product

HOUR, DAY = np.timedelta64(60, "m"), np.timedelta64(1, "D")
QUANTITIES = ("temp_c", "precip_mm", "rh_pct", "vpd_kpa")

_VALUES_AT_ONCE = 8_000_000
_WET_MM = 0.05
_OTHER_PRODUCT = f"Set product to the one that the files are: {', '.join(PRODUCTS)}."


def checked(field: Field, product: Product) -> Field:
    """The field, if its time steps can be the product's. A daily value is stamped with the start of its day."""
    gaps = np.diff(np.unique(field.times))
    step_hours = gaps.min() / HOUR if len(gaps) else np.nan
    cause = None
    if step_hours >= 27 * 24:
        raise InputError(field.label, "holds monthly values", "Download hourly or daily values.")
    if product.reset_hours is None:
        if step_hours < 23:
            cause = f"has steps of {step_hours:g} h, but '{product.name}' has one value a day"
        field = replace(field, times=field.times.astype("datetime64[D]").astype("datetime64[m]"))
    elif step_hours < product.finest_step_hours:
        cause = f"has steps of {step_hours:g} h, which '{product.name}' never has"
    elif product.last_day and field.times.min() > np.datetime64(product.last_day) + DAY:
        cause = (
            f"starts on {field.times.min().astype('datetime64[D]')}, but '{product.name}' ends on {product.last_day}"
        )
    if cause:
        raise InputError(field.label, cause, _OTHER_PRODUCT)
    return field


class Days:
    """Daily values from a set of fields on one grid."""

    def __init__(self, fields: Sequence[Field], product: Product) -> None:
        self.fields = sorted(fields, key=lambda field: field.provisional)
        self.product, self.grid = product, Grid.shared_by(fields)
        self.state_hours, self.rain_hours = self._hours()

    def _of(self, variable: str) -> list[Field]:
        return [field for field in self.fields if field.variable == variable]

    def _hours(self) -> tuple[Ints, Ints]:
        """The hours after a day's start that its means come from, and those read for its precipitation."""
        product = self.product
        if product.reset_hours is None:
            return np.array([0]), np.array([0])

        def present(variable: str) -> Ints:
            times = np.concatenate([field.times for field in self._of(variable)] or [np.array([], "datetime64[m]")])
            return np.unique((times - times.astype("datetime64[D]")) // HOUR)

        states, rain = present(product.states[0]), np.sort((present(PRECIPITATION) - 1) % 24 + 1)
        wanted = np.array(product.state_hours or states)
        even = len(wanted) >= 4 and len(set(np.diff(wanted, append=wanted[0] + 24))) == 1
        if len(states) and not (even and np.isin(wanted, states).all()):
            cause = f"has {product.states[0]} only at the hours {states.tolist()}, which cannot give a day's mean"
            remedy = f"Download it at least at 00, 06, 12 and 18 UTC. Or: {_OTHER_PRODUCT}"
            raise InputError(self._of(product.states[0])[0].label, cause, remedy)
        ends = np.arange(product.reset_hours, 25, product.reset_hours)
        if len(rain) and not np.isin(ends, rain).all():
            needed = "every hour" if product.reset_hours == 1 else f"the hours {(ends % 24).tolist()}"
            cause = (
                f"has tp only at the hours {(rain % 24).tolist()}, but a day's total of '{product.name}' needs {needed}"
            )
            raise InputError(self._of(PRECIPITATION)[0].label, cause, f"Download those steps. Or: {_OTHER_PRODUCT}")
        return (wanted if len(states) else np.array([0])), np.union1d(rain, ends)

    def has_values(self, nodes: Ints) -> np.ndarray:
        """False for sea in land-only products. Judged by the first, middle and last step of each temperature field."""
        valid = np.zeros(len(nodes), dtype=bool)
        for field in self._of(self.product.states[0]):
            for step in (0, len(field.times) // 2, len(field.times) - 1):
                todo = np.flatnonzero(~valid)
                row, column, present = self.grid.in_field(field, nodes[todo])
                if present.any():
                    valid[todo[present]] = ~np.isnan(field.read(np.array([step]), row, column)[0])
        return valid

    def read(self, days: np.ndarray, nodes: Ints) -> dict[str, Floats]:
        """Each of `QUANTITIES` with shape (days, nodes). A day that lacks any of its steps is NaN."""
        row, column = np.divmod(nodes, len(self.grid.lon))
        box = (np.ptp(row) + 1) * (np.ptp(column) + 1)
        per_day = box * max(len(self.state_hours), len(self.rain_hours))
        parts, rising, falling, grows = [], 0, 0, False
        for some in np.array_split(days, min(len(days), 1 + len(days) * per_day // _VALUES_AT_ONCE)):
            states = {name: self._steps(name, some, self.state_hours, nodes) for name in self.product.states}
            part = {name: values.mean(axis=1) for name, values in self.product.derive(states).items()}
            rain, reset = self._steps(PRECIPITATION, some, self.rain_hours, nodes), self.product.reset_hours or 24
            # Packing leaves tiny negative amounts.
            part["precip_mm"] = np.maximum(rain[:, self.rain_hours % reset == 0], 0.0).sum(axis=1)
            # Within a period a running total cannot fall, whereas hourly amounts do about half the time.
            same_period = (self.rain_hours[:-1] % reset != 0) | (reset == 1)
            before, after = rain[:, :-1][:, same_period], rain[:, 1:][:, same_period]
            falling += int(((before > _WET_MM) & (after < before - _WET_MM / 2)).sum())
            rising += int(((before > _WET_MM) & (after >= before - _WET_MM / 2)).sum())
            grows |= bool((rain[:, -1] > 3 * rain[:, 0] + _WET_MM).any())
            parts.append(part)
        self._check_accumulation(rising, falling, grows)
        return {name: np.concatenate([part[name] for part in parts]) for name in QUANTITIES}

    def _check_accumulation(self, rising: int, falling: int, grows: bool) -> None:
        name = self.product.name
        if self.product.reset_hours == 1:
            if falling or rising < 100 or not grows:
                return
            cause = f"tp only ever grows through the day, like the running totals of 'era5-land', not like '{name}'"
        elif falling > max(3, 0.02 * rising):
            cause = f"tp often falls from one step to the next, which the running totals of '{name}' cannot"
        else:
            return
        raise InputError(self._of(PRECIPITATION)[0].label, cause, _OTHER_PRODUCT)

    def _steps(self, variable: str, days: np.ndarray, hours: Ints, nodes: Ints) -> Floats:
        """Shape (days, hours, nodes), from all files. Final values come before provisional ones; equals must agree."""
        times = (days[:, None] + hours * HOUR).ravel()
        values = np.full((len(times), len(nodes)), np.nan)
        final = None
        for field in self._of(variable):
            slot = np.minimum(np.searchsorted(times, field.times), len(times) - 1)
            steps = np.flatnonzero(times[slot] == field.times)
            if not len(steps):
                continue
            row, column, present = self.grid.in_field(field, nodes)
            if not present.any():
                continue
            if field.provisional and final is None:
                final = ~np.isnan(values)
            target = (slot[steps], slice(None)) if present.all() else np.ix_(slot[steps], np.flatnonzero(present))
            old, new = values[target], field.read(steps, row, column)
            clash = np.abs(new - old) > VARIABLES[variable][0].tolerance
            if (clash if final is None else clash & ~final[target]).any():
                when = field.times[steps[clash.any(axis=1).argmax()]]
                other = next(f.label for f in self._of(variable) if f is not field and when in f.times)
                cause = f"its {variable} at {when} differs from that in {other}"
                raise InputError(field.label, cause, "Keep only one version of each period in path.")
            values[target] = np.where(np.isnan(old), new, old)
        return values.reshape(len(days), len(hours), len(nodes))

    def complete(self, days: np.ndarray) -> dict[str, np.ndarray]:
        """For each variable, which days have all their time steps in some file. No values are read."""
        reset = self.product.reset_hours or 24
        found: dict[str, Any] = {}
        for variable in self.product.variables:
            hours = self.rain_hours[self.rain_hours % reset == 0] if variable == PRECIPITATION else self.state_hours
            times = np.concatenate([field.times for field in self._of(variable)] or [np.array([], "datetime64[m]")])
            found[variable] = np.isin(days[:, None] + hours * HOUR, times).all(axis=1)
        return found
