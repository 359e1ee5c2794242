"""The paper's scores. Each takes (observed, predicted), and lower is better."""

import numpy as np
from numpy.typing import ArrayLike

from puomm._numerics import Array
from puomm.errors import DataError

__all__ = ["brier", "mad", "misclassification", "rmse", "smape"]


def mad(observed: ArrayLike, predicted: ArrayLike) -> float:
    """Mean absolute deviation.

    >>> mad([0, 4], [1, 1])
    2.0
    """
    truth, guess = _paired(observed, predicted)
    return float(np.mean(np.abs(truth - guess)))


def rmse(observed: ArrayLike, predicted: ArrayLike) -> float:
    """Root mean squared error."""
    truth, guess = _paired(observed, predicted)
    return float(np.sqrt(np.mean((truth - guess) ** 2)))


def smape(observed: ArrayLike, predicted: ArrayLike) -> float:
    """Symmetric mean absolute percentage error, from 0 to 2. A term that is 0/0 counts 0.

    >>> smape([0, 0], [0, 5])
    1.0
    """
    truth, guess = _paired(observed, predicted)
    total = np.abs(truth) + np.abs(guess)
    limit = np.where(np.isinf(total), 2.0, 0.0)
    return float(np.mean(np.divide(2 * np.abs(truth - guess), total, out=limit, where=(total > 0) & (total < np.inf))))


def brier(observed: ArrayLike, predicted: ArrayLike) -> float:
    """Mean squared error of a predicted chance. An observed value above 0 is an event."""
    truth, chance = _paired(observed, predicted)
    return float(np.mean(((truth > 0) - chance) ** 2))


def misclassification(observed: ArrayLike, predicted: ArrayLike) -> float:
    """The share of rows on which a chance above one half disagrees with whether there was an event."""
    truth, chance = _paired(observed, predicted)
    return float(np.mean((truth > 0) != (chance > 0.5)))


def _paired(observed: ArrayLike, predicted: ArrayLike) -> tuple[Array, Array]:
    truth, guess = (np.atleast_1d(np.asarray(values, dtype=float).squeeze()) for values in (observed, predicted))
    if truth.shape != guess.shape or truth.ndim != 1 or not truth.size:
        raise DataError(f"A score needs two lists of the same length, not shapes {truth.shape} and {guess.shape}.")
    if not np.isfinite(truth).all() or np.isnan(guess).any():
        raise DataError("A score cannot be computed from missing values. Leave those rows out of both lists.")
    return truth, guess
