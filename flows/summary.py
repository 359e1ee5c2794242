"""What the terminal shows of a finished run, read from its folder."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd

from flows import runs
from flows.console import say, show_table
from flows.train import score_summary

log = logging.getLogger("puomm")


def show_run(run: Path) -> None:
    manifest = runs.read_manifest(run)
    for note in manifest.get("notes", []):
        log.warning("%s", note)
    if "dropped" in manifest:
        counts = pd.DataFrame(manifest["rows_by_year"]).sum(axis=1)
        largest = pd.read_parquet(run / "features.parquet", columns=["z_km2"])["z_km2"].max()
        say(
            f"{manifest['name']}: {counts['fires']:,} fires and {counts['pseudo_negatives']:,} pseudo-negatives; "
            f"the largest fire is {largest:,.2f} km2."
        )
        if manifest["dropped"]:
            say("Records left out: " + ", ".join(f"{n:,} {reason}" for reason, n in manifest["dropped"].items()) + ".")
    if (run / runs.METRICS).exists():
        scores = pd.read_csv(run / runs.METRICS)
        say(f"Held-out {manifest['training']['target']} over {scores['split'].nunique()} splits (mean +/- s.e.):")
        summary, shown = score_summary(scores), ["mad", "rmse", "smape"]
        rows = [[name, *(_with_error(row["mean", s], row["se", s]) for s in shown)] for name, row in summary.iterrows()]
        show_table(["model", *(name.upper() for name in shown)], rows)
    say(f"Written to {run}")


def _with_error(mean: float, error: float) -> str:
    return "" if np.isnan(mean) else f"{mean:#.4g}" + (f" +/- {error:#.2g}" if np.isfinite(error) else "")
