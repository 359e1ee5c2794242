"""Evaluate the models over repeated splits, and fit the final one on all rows. Finished splits are kept."""

import re
import warnings
from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from threadpoolctl import threadpool_limits

from flows.cache import Cache, key_of, replacing
from flows.console import progress
from flows.steps import Steps, parted
from flows.study import ModelSettings
from flows.training_table import TrainingTable
from pipeline.errors import InputError
from pipeline.geodesy import LONGEST_DEGREE_KM
from puomm import PUOMM, DataError, FitWarning, LogisticGamma, LogisticLogNormal, load, save, splits
from puomm.base import PARTS, TwoPartModel
from puomm.boosted import BoostedHurdle
from puomm.evaluation import split_scorer
from puomm.parallel import parallel_map
from puomm.splits import Rows

TRANSFER = "pu-omm-transfer"

# What a finding means for a model that is only scored.
_MEANINGS = {
    "ball_binds": "the coefficients reached their bound, as they can with related inputs and no penalty",
    "not_converged": "the solver did not converge, so its scores may be too poor",
    "rate_on_grid_end": "the detection rate lay on an end of the paper's grid, which presumes km2",
    "separation": "the inputs told fires from zeros perfectly, so there are too many inputs for the rows",
    "too_few_zeros": "the pseudo-negatives were too few to hold the missed fires",
}


@dataclass(frozen=True)
class Plan:
    """What to train, and on what. Two plans with the same key give the same results."""

    data: TrainingTable
    settings: ModelSettings
    seed: int
    models: dict[str, TwoPartModel]
    final: str
    tests: list[Rows]
    key: str

    @classmethod
    def of(cls, data: TrainingTable, settings: ModelSettings, seed: int, source: TwoPartModel | None = None) -> "Plan":
        skewed, rate = data.skewed, settings.detection_rate
        models: dict[str, TwoPartModel] = {
            "pu-omm": PUOMM(log1p=skewed),
            "logistic-gamma": LogisticGamma(log1p=skewed),
            "logistic-lognormal": LogisticLogNormal(log1p=skewed),
            "pu-omm-auto": PUOMM(rate, "auto", log1p=skewed),
            "logistic-gamma-ridge": LogisticGamma("auto", log1p=skewed),
            "logistic-lognormal-ridge": LogisticLogNormal("auto", log1p=skewed),
        }
        if settings.boosted:
            models["boosted-hurdle"] = BoostedHurdle()
        if source:
            models[TRANSFER] = transfer_model(source, data, rate)
        tests = _splits(data, settings, seed)
        if fault := _too_few_rows(data, tests, data.X.shape[1] + 2):
            # Another region's model is the remedy for having few fires, so only the unpenalised models stand down.
            if not source or (fault := _too_few_rows(data, tests, 12)):
                raise fault
            models = {name: model for name, model in models.items() if name.endswith(("auto", "ridge", "transfer"))}
        key = key_of(data.X, pd.DataFrame({"z": data.z}), {name: model.get_params() for name, model in models.items()})
        return cls(data, settings, seed, models, TRANSFER if source else settings.final, tests, key)

    @property
    def run_key(self) -> str:
        return key_of(self.key, self.settings, self.seed)

    def split_key(self, number: int) -> str:
        return key_of(self.key, pd.DataFrame({"test": self.tests[number]}))


@dataclass
class Training:
    plan: Plan
    scores: pd.DataFrame
    by_split: list[dict[str, Any]]  # the `attrs` of each split's scores
    fitted: dict[str, Any]  # on all rows
    computed_splits: int

    @property
    def model(self) -> TwoPartModel:
        return self.fitted[self.plan.final]

    @property
    def notes(self) -> list[str]:
        counts = Counter(
            (name, code) for each in self.by_split for name, codes in each["findings"].items() for code in codes
        )
        return [
            *self.plan.data.notes,
            *(f"{self.plan.final}: {_in_study_terms(text)}" for text in self.model.diagnostics_.values()),
            *(
                f"{name}: in {n} of {len(self.by_split)} splits, {_MEANINGS.get(code, code)}."
                for (name, code), n in counts.items()
            ),
        ]


def _in_study_terms(advice: str) -> str:
    """The library's advice names its own parameters."""
    advice = advice.replace("Give detection_rate from", "Set half_detected_km2 in [model] (--half-detected) from")
    advice = advice.replace("Sample more zeros,", "Raise ratio in [negatives],")
    names_parameters = re.search(r"alpha|max_iter|detection[=_]", advice)
    return advice + " (That is for the PUOMM class, in Python.)" * bool(names_parameters)


def transfer_model(source: TwoPartModel, data: TrainingTable, rate: float | None) -> PUOMM:
    """The source's size family, with a ridge penalty that pulls towards its coefficients on the shared inputs."""
    terms = {f"log1p({name})" if name in data.skewed else name for name in data.X}
    estimates = source._estimates()
    centre = {part: {term: value for term, value in estimates[part].items() if term in terms} for part in PARTS}
    if not centre["magnitude"]:
        raise InputError("--from", "the model shares no input with this study", "Give one with the same covariates.")
    return PUOMM(rate, source.magnitude_, alpha="cv", log1p=data.skewed, shrink_towards=centre)


def _splits(data: TrainingTable, settings: ModelSettings, seed: int) -> list[Rows]:
    n, places = len(data.z), data.places
    if settings.split_by == "rows":
        return (
            splits.random_splits(n, settings.splits, settings.test_size, seed)
            if n * (1 - settings.test_size) > 2
            else []
        )
    needed = ["year"] if settings.split_by == "years" else ["lon", "lat"]
    if not set(needed) <= set(places) or places[needed].isna().any(axis=None):
        cause = f"cannot be split by {settings.split_by} without {' and '.join(needed)} in every row"
        raise InputError(data.label, cause, "Add that, or split by rows.")
    groups = places["year"].to_numpy() if settings.split_by == "years" else _blocks(places, settings.block_km)
    if (count := len(np.unique(groups))) < 3:
        raise InputError(data.label, f"spans only {count} {settings.split_by}", "Split by rows, or lower block_km.")
    if settings.split_by == "years":
        return splits.leave_one_group_out(groups)
    return splits.group_splits(groups, settings.splits, min(settings.test_size, 1 - 1 / count), seed)


def _blocks(places: pd.DataFrame, block_km: float) -> np.ndarray:
    """Squares of about equal size: bands of latitude, each cut by its own length of a degree."""
    degrees = block_km / LONGEST_DEGREE_KM
    band = np.floor(places["lat"].to_numpy() / degrees)
    column = np.floor(places["lon"].to_numpy() * np.cos(np.radians((band + 0.5) * degrees)) / degrees)
    return np.unique(np.column_stack([band, column]), axis=0, return_inverse=True)[1]


def _too_few_rows(data: TrainingTable, tests: list[Rows], needed: int) -> InputError | None:
    for kind, rows in (("fires (size above 0)", data.z > 0), ("pseudo-negatives (size 0)", data.z == 0)):
        if (fewest := min((int(rows.sum() - rows[test].sum()) for test in tests), default=0)) < needed:
            return InputError(
                data.label,
                f"has {rows.sum()} complete {kind}, as few as {fewest} in a training set, but its {data.X.shape[1]} "
                f"inputs need at least {needed}",
                "Add years, widen the region or use fewer columns; or start from another model with `retrain --from`.",
            )
    return None


def score_splits(plan: Plan, numbers: list[int], cache: Cache) -> dict[int, pd.DataFrame]:
    found = {}
    with progress(f"Evaluating on {len(numbers)} splits", len(numbers)) as advance, threadpool_limits(1):
        score = split_scorer(plan.models, plan.data.X, plan.data.z)
        for number, scores in zip(numbers, parallel_map(score, [plan.tests[n] for n in numbers]), strict=True):
            cache.put("splits", plan.split_key(number), scores)
            found[number] = scores
            advance()
    return found


def fit_on_all_rows(plan: Plan, name: str, cache: Cache) -> TwoPartModel:
    path = cache.path("models", key_of(plan.key, name))
    try:
        return load(path)
    except DataError:
        model = plan.models[name]
    with progress(f"Fitting {name} on all rows"), threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # they are in `diagnostics_`, and become notes
        model = clone(model).fit(plan.data.X, plan.data.z)
    with replacing(path) as draft:
        save(model, draft)
    return load(path)


def train(plan: Plan, cache: Cache, steps: Steps) -> Training:
    numbers = range(len(plan.tests))
    found = {n: scores for n in numbers if (scores := cache.get("splits", plan.split_key(n))) is not None}
    missing = [number for number in numbers if number not in found]
    try:
        parts = parted("evaluate", missing, steps.workers)
        for part in steps.many({name: partial(score_splits, plan, own, cache) for name, own in parts.items()}).values():
            found |= part
        names = [name for name in plan.models if name in (plan.final, "pu-omm")]  # the report shows the paper's path
        fitted = {name: steps.one(f"fit {name}", fit_on_all_rows, plan, name, cache) for name in names}
    except DataError as error:
        raise InputError(plan.data.label, "cannot be trained on", str(error)) from error
    by_split = [found[number].attrs for number in numbers]
    scores = pd.concat({n: pd.DataFrame(found[n].to_dict("list")) for n in numbers}, names=["split"]).reset_index(
        "split"
    )
    return Training(plan, scores[["model", "split", *scores.columns[2:]]], by_split, fitted, len(missing))
