"""Scores on held-out rows. Preprocessing and every choice are made inside each training set."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from puomm import metrics
from puomm._numerics import Array
from puomm.base import TwoPartModel
from puomm.parallel import parallel_map
from puomm.splits import Rows, others

PAPER_SCORES = {"mad": metrics.mad, "rmse": metrics.rmse, "smape": metrics.smape}


@dataclass
class Evaluation:
    """`scores` has a row for each model and split. `findings` counts the splits with each (model, diagnostic)."""

    scores: pd.DataFrame
    findings: Counter[tuple[str, str]]


def evaluate(
    models: Mapping[str, TwoPartModel],
    X: pd.DataFrame,
    z: Array,
    tests: Sequence[Rows],
    advance: Callable[[], None] | None = None,
) -> Evaluation:
    """Fit each model without each set of test rows, and score it on them beside the constants `zero` and `mean`."""
    fitters = {name: split_fitter(model, X, z) for name, model in models.items()}

    def one_split(number: int) -> Evaluation:
        test, rows, findings = tests[number], [], Counter[tuple[str, str]]()
        features, observed = X.iloc[test], z[test]
        for name, fit in fitters.items():
            model = fit(test)
            findings.update((name, code) for code in model.diagnostics_)
            rate = {"detection_rate": getattr(model, "detection_rate_", None) or np.nan}
            rows.append({"model": name, "split": number} | _sizes(observed, model.predict(features)) | rate)
        for name, constant in (("zero", 0.0), ("mean", z[others(test, len(z))].mean())):
            rows.append({"model": name, "split": number} | _sizes(observed, np.full(len(test), constant)))
        return Evaluation(pd.DataFrame(rows), findings)

    parts = parallel_map(one_split, range(len(tests)), advance)
    scores = pd.concat([part.scores for part in parts], ignore_index=True)
    return Evaluation(scores, sum((part.findings for part in parts), Counter()))


def split_fitter(model: TwoPartModel, X: Any, z: Array) -> Callable[[Rows], TwoPartModel]:
    """A function from a set of test rows to the model fitted on all the others."""
    template = clone(model)
    features, sizes, weight = template._checked(X, z, None, reset=True)

    def fit(test: Rows) -> TwoPartModel:
        train = others(test, len(sizes))
        return copy(template)._fit_checked(features[train], sizes[train], weight[train], detailed=False)

    return fit


def _sizes(observed: Array, predicted: Array) -> dict[str, float]:
    return {name: score(observed, predicted) for name, score in PAPER_SCORES.items()}
