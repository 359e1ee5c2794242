"""Whether a retrained model replaces the promoted one, why, and the way back."""

import json
import warnings
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from flows import runs
from flows.build import FEATURES
from flows.cache import replacing
from flows.locate import redefined
from flows.study import Study
from flows.train import Plan
from pipeline.errors import InputError, Problems, listed, suggestion
from pipeline.features import TARGET
from puomm import FitWarning, load
from puomm.base import TwoPartModel
from puomm.evaluation import split_fitter
from puomm.parallel import parallel_map

PROMOTED, HISTORY = "promoted", "promotions.json"
HISTORY_VERSION = 1

_FOLDS = 5
_FEWEST_TO_MISS = 10
_COLLAPSE_OF_A_KNOWN_YEAR, _COLLAPSE_OF_A_NEW_YEAR = 0.5, 0.1
_NOTABLE_DRIFT = 0.5  # standard deviations


def promoted_run(out: Path) -> Path | None:
    return (out / PROMOTED).resolve() if (out / PROMOTED).exists() else None


def check_inputs(table: pd.DataFrame, account: dict[str, Any], promoted: Path) -> None:
    """Stop on what looks like a broken input rather than a change in the world."""
    before, old, problems = runs.read_manifest(promoted), pd.read_parquet(promoted / FEATURES), Problems()
    remedy = "Mend the input, or pass --force if the change is meant. The promoted model stays."
    was = {year: rows["fires"] for year, rows in before["rows_by_year"].items()}
    now = {year: rows["fires"] for year, rows in account["rows_by_year"].items()}
    first, last = account["settings"]["years"]
    usual = float(np.median(list(was.values())))
    for year in sorted(year for year in was | now if first <= int(year) and (last == "latest" or int(year) <= last)):
        count, finished = now.get(year, 0), f"{year}-12-31" <= account["last_day"]
        if was.get(year, 0) >= _FEWEST_TO_MISS and count < _COLLAPSE_OF_A_KNOWN_YEAR * was[year]:
            problems.append(InputError("[fires]", f"{year} has {count} fires, where it had {was[year]}", remedy))
        elif year not in was and finished and usual >= 2 * _FEWEST_TO_MISS and count < _COLLAPSE_OF_A_NEW_YEAR * usual:
            problems.append(InputError("[fires]", f"{year} has {count} fires, where {usual:.0f} are usual", remedy))
    inputs = before["training"]["inputs"]
    if gone := [name for name in inputs if name not in table]:
        problems.append(InputError(account["name"], f"no longer has the promoted model's {listed(gone, 3)}", remedy))
    kept = [name for name in inputs if name in table]
    missing, missed_before = (frame[kept].isna().groupby(frame["year"]).mean() for frame in (table, old))
    worse = (missing - missed_before.reindex(missing.index, fill_value=0)) > 0.5
    if worse.any(axis=None):
        columns, years = worse.columns[worse.any()], worse.index[worse.any(axis=1)]
        cause = f"{listed(columns, 3)} went missing for most rows of {listed(years)}"
        problems.append(InputError(account["name"], cause, remedy))
    problems.raise_any()


def decide(plan: Plan, promoted: Path | None, study: Study, force: bool = False) -> dict[str, Any]:
    """Compare the two by their log-likelihood on rows that neither was fitted on."""
    if promoted is None:
        return {"promote": True, "reason": "There was no promoted model."}
    rival, old = load(promoted / runs.MODEL), pd.read_parquet(promoted / FEATURES)
    data, names = plan.data, rival._names()
    old = old.dropna(subset=names)
    is_new = _unseen(data.places, old)
    record: dict[str, Any] = {"against": promoted.name, "drift": _drift(plan, old, is_new)}
    if force:
        return record | {"promote": True, "reason": "It was promoted with --force, without a comparison."}

    new_fires, candidate = int((is_new & (data.z > 0)).sum()), plan.models[plan.final]
    settings, columns_changed = study.retrain, bool(redefined(rival, study))
    same_way = names == list(data.X) and json.dumps(rival.get_params()) == json.dumps(candidate.get_params())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        if not columns_changed and new_fires >= settings.min_new_fires and (is_new & (data.z == 0)).any():
            rows, how = np.flatnonzero(is_new), "new rows, the candidate cross-fitted"
            theirs = rival.log_likelihood(data.X.iloc[rows][names], data.z[rows])
        elif columns_changed or not same_way:
            rows, how = np.arange(len(data.z)), "rows, both specifications cross-fitted"
            theirs = _cross_fitted(clone(rival), data.X[names], data.z, rows)
        else:
            reason = f"Only {new_fires} fires are new; a comparison needs {settings.min_new_fires}."
            return record | {"promote": False, "reason": reason}
        ours = _cross_fitted(candidate, data.X, data.z, rows)

    # An unfinished year's pseudo-negatives are drawn afresh, so new rows need not be in the table's proportions.
    is_fire, share = data.z[rows] > 0, (data.z > 0).mean()
    weight = np.where(is_fire, share / is_fire.sum(), (1 - share) / (~is_fire).sum())
    gain = float(weight @ (ours - theirs))
    error = float(np.sqrt(weight**2 @ (ours - theirs - gain) ** 2))
    promote = bool(gain >= -settings.tolerance)
    reason = (
        f"The candidate is {'no worse' if promote else 'worse'}: mean log-likelihood {weight @ ours:.4f} against "
        f"{weight @ theirs:.4f} (difference {gain:+.4f}, standard error {error:.4f}) on {len(rows):,} {how}."
    )
    numbers = {"rows": len(rows), "gain": gain, "std_error": error} if np.isfinite(gain + error) else {}
    return record | numbers | {"promote": promote, "reason": reason}


def _unseen(places: pd.DataFrame, old: pd.DataFrame) -> np.ndarray:
    """A row is known by its place and day. A fire whose perimeter was redrawn is still known by its id and day."""

    def keys(frame: pd.DataFrame, *columns: str) -> pd.MultiIndex:
        return pd.MultiIndex.from_frame(frame[list(columns)].assign(day=frame["date"].astype("str").str[:10]))

    same_place = keys(places, "lon", "lat").isin(keys(old, "lon", "lat"))
    return ~(same_place | (keys(places, "id").isin(keys(old[old[TARGET] > 0], "id")) & (places["z"] > 0).to_numpy()))


def _cross_fitted(model: TwoPartModel, X: pd.DataFrame, z: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The log-likelihood of each of the rows under the model fitted without that row's fold."""
    fit, found = split_fitter(model, X, z), np.zeros(len(z))
    folds = np.array_split(np.random.default_rng(0).permutation(rows), min(_FOLDS, len(rows)))
    for fold, scores in zip(folds, parallel_map(lambda f: fit(f).log_likelihood(X.iloc[f], z[f]), folds), strict=True):
        found[fold] = scores
    return found[rows]


def _drift(plan: Plan, old: pd.DataFrame, is_new: np.ndarray) -> dict[str, Any]:
    """How the new rows' inputs differ from the old, in the old ones' standard deviations; and the counts."""
    data, shared = plan.data, [name for name in plan.data.X if name in old]
    before, after = (
        frame[shared].apply(lambda v: np.log1p(v) if v.name in data.skewed else v) for frame in (old, data.X)
    )
    shift = ((after[is_new].mean() - before.mean()) / before.std()).replace([np.inf, -np.inf], np.nan).dropna()
    shift = shift.reindex(shift.abs().sort_values(ascending=False).index).round(3)
    was, now = old["year"][old[TARGET] > 0].value_counts(), data.places["year"][data.z > 0].astype(int).value_counts()
    counts = pd.DataFrame({"before": was, "now": now}).fillna(0).astype(int).sort_index()
    return {
        "new_rows": int(is_new.sum()),
        "shift_sd": shift.to_dict(),
        "notable": shift.index[shift.abs() > _NOTABLE_DRIFT].tolist(),
        "fires_by_year": {str(year): row.tolist() for year, row in counts.iterrows() if row["before"] != row["now"]},
    }


def history(out: Path) -> list[dict[str, Any]]:
    """Every decision and rollback, from the oldest on."""
    try:
        document = json.loads((out / HISTORY).read_bytes())
        if document["format_version"] > HISTORY_VERSION:
            raise InputError(out / HISTORY, "is from a later release", "Upgrade puomm.")
        return document["entries"]
    except FileNotFoundError:
        return []
    except (json.JSONDecodeError, KeyError, TypeError) as error:
        raise InputError(out / HISTORY, "is damaged", "Restore it, or move it away to start a new history.") from error


def apply(out: Path, run: Path) -> None:
    """Act on the decision in a run's manifest, once. A run that was killed before this is settled by the next."""
    decision = runs.read_manifest(run).get("promotion")
    if decision and all(entry["run"] != run.name for entry in history(out)):
        _record(out, run.name, "promoted" if decision["promote"] else "not promoted", decision["reason"])


def roll_back(out: Path, run_id: str | None = None) -> None:
    """Promote the named run, or else the one that the promoted run replaced."""
    current = (out / PROMOTED).resolve()
    usable = [run.name for run in runs.all_runs(out) if (run / runs.MODEL).exists() and (run / FEATURES).exists()]
    run_id = run_id or runs.read_manifest(current).get("promotion", {}).get("against")
    if run_id not in usable:
        cause = f"has no trained run {run_id}" if run_id else "has no earlier promoted model"
        raise InputError(out, cause, f"Name a run with --to. {suggestion(run_id or '', usable)}")
    _record(out, run_id, "rolled back to", f"By hand, from {current.name}.")


def _record(out: Path, run_id: str, action: str, reason: str) -> None:
    entry = {"time": datetime.now(UTC).isoformat(timespec="seconds"), "run": run_id, "action": action, "reason": reason}
    with replacing(out / HISTORY) as draft:
        draft.write_text(json.dumps({"format_version": HISTORY_VERSION, "entries": [*history(out), entry]}, indent=1))
        if action != "not promoted":
            runs.point(out / PROMOTED, run_id)
