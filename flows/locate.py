"""A model's inputs at any dated points, through the same covariate code as training."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from typing import Any

import pandas as pd

from flows.build import open_covariate, section_files
from flows.fetch import Fetcher
from flows.study import Study
from pipeline import features
from pipeline.covariate import NOTE
from pipeline.errors import InputError, listed
from pipeline.io.dates import parse_dates
from pipeline.io.tables import Table
from puomm.base import TwoPartModel

# Under another value of these, a column keeps its name and changes its meaning.
_DEFINING = {"weather": ("product",), "population": ("high_density", "low_density")}


def definitions(settings: dict[str, Any]) -> dict[str, Any]:
    """From a study's settings, those that a model has to remember."""
    return {key: settings[name][key] for name, keys in _DEFINING.items() if settings.get(name) for key in keys}


def redefined(model: TwoPartModel, study: Study) -> dict[str, tuple[Any, Any]]:
    """Those that the study now sets otherwise: the model's value, and the study's."""
    then, now = getattr(model, "metadata_", {}).get("definitions", {}), definitions(study.model_dump())
    return {key: (value, now[key]) for key, value in then.items() if now.get(key, value) != value}


class Joiner:
    """Those of a study's covariates that a model needs, fetched for the years asked."""

    def __init__(self, study: Study, model: TwoPartModel, years: tuple[int, int], fetcher: Fetcher) -> None:
        self.inputs = model._names()
        sections = [(kind, getattr(study, kind.name)) for kind in features.COVARIATES if getattr(study, kind.name)]
        offered = {column.name: kind.name for kind, settings in sections for column in kind.columns(settings)}
        if lacking := [name for name in self.inputs if name not in offered]:
            cause = f"does not give the model's input(s) {listed(lacking)}"
            raise InputError(study.name, cause, "Use the study that the model was trained with, or run it again.")
        for key, (then, now) in redefined(model, study).items():
            cause = f"has {key} = {now!r}, but the model was trained with {then!r}"
            raise InputError(study.name, cause, "Set it back, or run the study again.")
        names = list(dict.fromkeys(offered[name] for name in self.inputs))
        span = (years[0], "latest" if years[1] >= date.today().year else years[1])
        self.study = fetcher.fetch(study.model_copy(update={"years": span}), names)
        self.covariates = [open_covariate(self.study, name, section_files(self.study, name)) for name in names]

    def describe(self) -> str:
        return "; ".join(f"{covariate.name}: {covariate.describe()}" for covariate in self.covariates)

    def join(self, points: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series]:
        """The inputs, and how many points have each note."""
        values = {covariate.name: covariate.sample(points) for covariate in self.covariates}
        notes = pd.concat({name: frame.pop(NOTE).value_counts() for name, frame in values.items()})
        return pd.concat(values.values(), axis=1)[self.inputs], notes.drop("", level=1, errors="ignore")


def _dated_points(table: Table, date_format: str | None = None) -> pd.DataFrame:
    """The rows of a table that have a lon, a lat and a date."""

    def column(*names: str) -> str:
        return table.find(*names) or table.require(names[0], "needed with --study")

    lon, lat = table.numbers(column("lon", "longitude", "long")), table.numbers(column("lat", "latitude"))
    if (wrong := (lon.abs() > 360) | (lat.abs() > 90)).any():
        cause = f"({lon[wrong].iloc[0]:g}, {lat[wrong].iloc[0]:g}) in {table.place(wrong.idxmax())} is not a place"
        raise InputError(table.label, cause, "Give lon and lat in degrees, and check that they are not exchanged.")
    text = table.text(column("date"))
    day, fault = parse_dates(text, pd.Series(table.label, text.index), date_format)
    if (wrong := (fault != "") & (text != "")).any():
        cause = f"{text[wrong].iloc[0]!r} in {table.place(wrong.idxmax())} is an {fault[wrong].iloc[0]}"
        raise InputError(table.label, cause, "Correct it, or leave the cell empty.")
    points = pd.DataFrame({"lon": lon, "lat": lat, "date": day}).dropna()
    if points.empty:
        raise InputError(table.label, "has no row with lon, lat and date", "Fill them in.")
    return points


def told(notes: pd.Series, what: str) -> Sequence[str]:
    return [f"{name}, {count:,.0f} {what}(s): {note}." for (name, note), count in notes.items()]


def with_covariates(
    table: Table, study: Study, model: TwoPartModel, fetcher: Fetcher, date_format: str | None
) -> Table:
    """The table with the model's inputs joined at its lon, lat and date, in place of any that it had."""
    points = _dated_points(table, date_format)
    years = points["date"].dt.year
    joiner = Joiner(study, model, (int(years.min()), int(years.max())), fetcher)
    X, notes = joiner.join(points)
    if X.isna().any(axis=1).all():
        cause = f"has no point with every input ({listed((note.rstrip('.') for note in told(notes, 'point')), 2)})"
        raise InputError(table.label, cause, f"The study has {joiner.describe()}.")
    own = table.frame.drop(columns=[column for name in X if (column := table.find(name))])
    return replace(table, frame=own.join(X), notes=[*table.notes, *told(notes, "point")])
