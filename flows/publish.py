"""Turn a finished build, a finished training, or both into a run folder."""

import json
import shutil
from pathlib import Path
from typing import Any

from flows import runs
from flows.analysis import missed_fires, tables_of
from flows.build import DROPPED, FACTS, FEATURES, OUTLINE, Build
from flows.locate import definitions
from flows.predict import RELATIVE
from flows.report.page import write_report
from flows.train import Training
from pipeline.io.spreadsheets import write_csv
from puomm import save


def build_account(build: Build, folder: Path) -> dict[str, Any]:
    """What the manifest says of a build."""
    facts = json.loads((folder / FACTS).read_bytes())
    del facts["sizes"]
    hashes = {
        name: {k: v for part in build.content(files) for k, v in part.items()} for name, files in build.files.items()
    }
    return {
        "name": build.study.name,
        "settings": build.study.model_dump(mode="json", exclude_none=True),
        "seed": build.study.seed,
        "inputs": hashes,
        "computed": build.computed,
        **facts,
    }


def publish(out: Path, account: dict[str, Any], built: Path | None, training: Training | None) -> Path:
    """Write the run, make it the latest, and return its folder."""
    with runs.new_run(out) as (draft, run_id):
        if built:
            for name in (FEATURES, DROPPED, OUTLINE):
                shutil.copyfile(built / name, draft / name)
        if training:
            account = account | _write_training(draft, training, account)
        manifest = runs.write_manifest(draft, run_id, account)
        if training:
            write_report(draft, manifest, training.plan.data.recorded["z"].to_numpy())
    return out / "runs" / run_id


def _write_training(folder: Path, training: Training, account: dict[str, Any]) -> dict[str, Any]:
    plan, data = training.plan, training.plan.data
    missed, detection = missed_fires(
        data.recorded["z"].to_numpy(), data.recorded.get("year"), plan.settings.detection_rate
    )
    for name, table in (tables_of(training) | missed).items():
        write_csv(table, folder / name)
    about = {"name": plan.final, "target": data.target, "note": RELATIVE}
    training.model.metadata_ = about | {"definitions": definitions(account["settings"])}
    save(training.model, folder / runs.MODEL)
    return {
        "training": {
            "key": plan.run_key,
            "final": plan.final,
            "target": data.target,
            "inputs": list(data.X),
            "rows": len(data.z),
            "left_out": data.left_out,
            "splits": len(plan.tests),
            "detection": detection,
        },
        "computed": account.get("computed", {}) | {"splits": training.computed_splits},
        "notes": [*account.get("notes", []), *training.notes],
    }
