"""Checks on a finished fit. Each finding has a short code and a message that says what to do."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import expit

from puomm._numerics import Array
from puomm.likelihood import Likelihood, Sample
from puomm.missed import rate_from_sizes
from puomm.path import RateProfile

_EVENTS_PER_FEATURE = 5
_PARALLEL_COSINE = 0.98
_CLOSE_LIKELIHOOD = 0.002  # for each row
_FULLEST_SHARE = 0.95
_MOST_TIES = 0.3
# Exact dependence leaves an eigenvalue at rounding level; the design's 43 columns reach about 1e-4.
_COLLINEAR_EIGENVALUE = 1e-9


def of_design(sample: Sample, names: Sequence[str], penalised: bool) -> dict[str, str]:
    """Too few events, constant columns and collinear columns."""
    found = {}
    events = sample.size * sample.weight[: sample.n_events].sum()
    if not penalised and events < _EVENTS_PER_FEATURE * len(names):
        found["few_events"] = (
            f"There are {events:.0f} events for {len(names)} features, fewer than {_EVENTS_PER_FEATURE} for each, so "
            "the coefficients are mostly noise. Use fewer features or more rows, or set a penalty (alpha)."
        )
    columns = sample.design[:, sample.width - len(names) :]
    constant = columns.min(axis=0) == columns.max(axis=0)
    # Without an intercept, a constant column is the caller's own intercept.
    idle = constant if sample.width > len(names) else constant & (columns[0] == 0)
    if idle.any():
        found["constant_columns"] = f"These columns are constant and say nothing: {_listed(names, idle)}. Drop them."
    if not penalised and (~constant).sum() > 1:
        involved = np.zeros(len(names), dtype=bool)
        involved[~constant] = _dependent(columns, ~constant, centred=sample.width > len(names))
        if involved.any():
            found["collinear_columns"] = (
                f"These columns are linear combinations of each other: {_listed(names, involved)}. Predictions hold, "
                "but their coefficients have no meaning apart. Drop one of them, or set a penalty (alpha)."
            )
    return found


def _dependent(columns: Array, varying: np.ndarray, centred: bool) -> np.ndarray:
    centre = columns.mean(axis=0) if centred else np.zeros(columns.shape[1])
    blocks = (block - centre for block in np.array_split(columns, 1 + len(columns) // 16_384))
    gram = np.sum([block.T @ block for block in blocks], axis=0)[np.ix_(varying, varying)]
    length = np.sqrt(np.diag(gram))
    values, vectors = np.linalg.eigh(gram / np.outer(length, length))
    return (np.abs(vectors[:, values < _COLLINEAR_EIGENVALUE]) > 1e-3).any(axis=1)


def _listed(names: Sequence[str], chosen: np.ndarray) -> str:
    picked = [name for name, flag in zip(names, chosen, strict=True) if flag]
    return ", ".join(picked[:8]) + (f" and {len(picked) - 8} more" if len(picked) > 8 else "")


def of_solution(converged: bool, n_iter: int, binding_radius: float | None) -> dict[str, str]:
    """No convergence, and a ball that binds."""
    found = {}
    if not converged:
        found["not_converged"] = (
            f"The solver stopped after {n_iter} iterations without converging. Raise max_iter, use solver='newton' "
            "with standardize=True, or set a penalty (alpha)."
        )
    if binding_radius is not None:
        found["ball_binds"] = (
            f"The coefficients lie on the edge of the ball of radius {binding_radius:.3g}, so the ball set them and "
            "not the data. That happens with collinear features or too low a detection rate: set a penalty (alpha) "
            "or a higher detection_rate, or raise radius if the effects really are that large."
        )
    return found


def of_directions(beta: Array, theta: Array) -> dict[str, str]:
    """The paper's Assumption A1 asks that beta and theta be linearly independent."""
    lengths = np.linalg.norm(beta) * np.linalg.norm(theta)
    if len(beta) < 2 or lengths == 0 or (cosine := abs(beta @ theta) / lengths) < _PARALLEL_COSINE:
        return {}
    return {
        "parallel_effects": f"The magnitude and occurrence coefficients are nearly parallel (cosine {cosine:.3f}), so "
        "the data can hardly tell a missed event from no event. Add a feature that acts on only one of the two, or "
        "give detection_rate from what is known of the sensor."
    }


def of_grid(rate: float, grid: Array) -> dict[str, str]:
    """A rate chosen on an end of its grid."""
    if len(grid) < 2 or grid.min() < rate < grid.max():
        return {}
    meaning = (
        "hardly any event is missed, or z is in a larger unit than the grid presumes"
        if rate >= grid.max()
        else "most events are missed, or z is in a smaller unit than the grid presumes"
    )
    return {
        "rate_on_grid_end": f"The chosen detection rate, {rate:.3g}, is an end of the grid ({grid.min():.3g} to "
        f"{grid.max():.3g} per unit of z; the paper's presumes km2): either {meaning}. Give detection_rate a wider "
        "grid or a known value, or set rate_selection='likelihood', whose range follows the data."
    }


def of_rate_interval(profile: RateProfile) -> dict[str, str]:
    """An estimated rate that the data leave open."""
    _, low, high = profile
    if profile.is_determined:
        return {}
    return {
        "rate_undetermined": f"The data do not determine the detection rate (95 % interval {low:.3g} to {high:.3g}), "
        "nor therefore how many events were missed. Give detection_rate from what is known of the sensor."
    }


def of_rate_agreement(rate: float, log_z: Array, families: pd.DataFrame) -> dict[str, str]:
    """A narrow interval can rest on the size family alone. Rival families and the sizes alone are second opinions."""
    from_sizes, tied = rate_from_sizes(np.exp(log_z)), 1 - len(np.unique(log_z)) / len(log_z)
    rivals = families[families["log_likelihood"] > families["log_likelihood"].max() - _CLOSE_LIKELIHOOD]["rate"]
    if not from_sizes.low / 2 < rate < 2 * from_sizes.high:
        other = f"the recorded sizes alone allow {from_sizes.low:.3g} to {from_sizes.high:.3g}"
    elif np.abs(np.log(rivals / rate)).max() > np.log(2):
        other = f"size families that fit about as well find {rivals.min():.3g} to {rivals.max():.3g}"
    elif tied > _MOST_TIES:
        other = f"{tied:.0%} of the sizes repeat a rounded value, which no size family describes"
    else:
        return {}
    return {
        "rate_undetermined": f"The data do not determine the detection rate: {rate:.3g} is used, while {other}. "
        "Predictions of what is recorded hold, but not those of what is missed. Give detection_rate from what is known "
        "of the sensor."
    }


def of_smallest_sizes(likelihood: Likelihood, w: Array) -> dict[str, str]:
    """About one event should be expected below the smallest on record. Many mean that the record is cut there."""
    sample, family, curve = likelihood.sample, likelihood.family_at(w), likelihood.curve
    rows = slice(None, None, len(sample.design) // 2000 + 1)
    eta, a = w[: 2 * sample.width].reshape(2, -1) @ sample.design[rows].T
    s, smallest = eta + np.log(likelihood.rate), sample.log_z.min()
    below = -np.expm1(curve.log_missed(family, s).value) - curve.seen_survival(family, s, smallest - eta)
    expected = sample.size * np.average(expit(a) * below, weights=sample.weight[rows])
    if expected < max(10, 0.02 * sample.size * sample.weight[: sample.n_events].sum()):
        return {}
    return {
        "sizes_cut_off": f"No event smaller than {np.exp(smallest):.3g} is recorded, where the detection curve expects "
        f"{expected:.0f}. If the record has a minimum size, what is said of missed events is unreliable: use "
        "detection='threshold' with that size."
    }


def of_event_share(share: float) -> dict[str, str]:
    """The model can place missed events only among the zero rows."""
    if share < _FULLEST_SHARE:
        return {}
    return {
        "too_few_zeros": f"At this detection rate the recorded events stand for {share:.2g} events for each row, more "
        "than the zero rows can hold, so occurrence is not calibrated and understates what was missed. Sample more "
        f"zeros, for a table about {2 * share:.0f} times as long."
    }
