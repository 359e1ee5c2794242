"""Evaluate the models over repeated splits, and fit the final one on all rows."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from flows.console import progress
from flows.predict import RELATIVE
from flows.study import ModelSettings
from flows.training_table import TrainingTable
from pipeline.errors import InputError
from puomm import PUOMM, DataError, FitWarning, LogisticGamma, LogisticLogNormal
from puomm.base import TwoPartModel
from puomm.evaluation import Evaluation, evaluate
from puomm.splits import Rows, others, random_splits


@dataclass
class Training:
    data: TrainingTable
    evaluation: Evaluation
    model: TwoPartModel
    notes: list[str]


def models_for(data: TrainingTable) -> dict[str, TwoPartModel]:
    skewed = data.skewed
    return {
        "pu-omm": PUOMM(log1p=skewed),
        "logistic-gamma": LogisticGamma(log1p=skewed),
        "logistic-lognormal": LogisticLogNormal(log1p=skewed),
    }


def make_splits(data: TrainingTable, settings: ModelSettings, seed: int) -> list[Rows]:
    """The test rows of each split. Stops if a training set could not determine the paper's unpenalised models."""
    n, needed = len(data.z), data.X.shape[1] + 2
    tests = random_splits(n, settings.splits, settings.test_size, seed) if n * (1 - settings.test_size) > 2 else []
    for kind, rows in (("fires (size above 0)", data.z > 0), ("pseudo-negatives (size 0)", data.z == 0)):
        if (fewest := min((int(rows[others(test, n)].sum()) for test in tests), default=0)) < needed:
            raise InputError(
                data.label,
                f"has {rows.sum()} complete {kind}, as few as {fewest} in a training set, but its {needed - 2} "
                f"inputs need at least {needed}",
                "Add years or widen the region, or use fewer columns (for instance fewer weather windows).",
            )
    return tests


def train(data: TrainingTable, settings: ModelSettings, seed: int) -> Training:
    models, tests = models_for(data), make_splits(data, settings, seed)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # they are in `diagnostics_`, and become notes
            with progress(f"Evaluating on {len(tests)} splits", len(tests)) as advance:
                evaluation = evaluate(models, data.X, data.z, tests, advance)
            model = models["pu-omm"].fit(data.X, data.z)
    except DataError as error:
        raise InputError(data.label, "cannot be trained on", str(error)) from error
    model.metadata_ = {"target": data.target, "note": RELATIVE}
    notes = [*data.notes, *(f"Final model: {message}" for message in model.diagnostics_.values())]
    notes += [
        f"{name}: {code.replace('_', ' ')} in {count} of {len(tests)} splits."
        for (name, code), count in evaluation.findings.items()
    ]
    return Training(data, evaluation, model, notes)


def score_summary(scores: pd.DataFrame) -> pd.DataFrame:
    """Each score's mean over the splits, and its standard error as the paper computes it."""
    by_model = scores.drop(columns="split").groupby("model", sort=False)
    return pd.concat({"mean": by_model.mean(), "se": by_model.std() / np.sqrt(by_model.count())}, axis=1)
