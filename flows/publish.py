"""Turn a finished build, a finished training, or both into a run folder."""

import json
import logging
import shutil
from pathlib import Path
from typing import Any

from flows import runs
from flows.build import DROPPED, FACTS, FEATURES, OUTLINE, Build
from flows.train import Training
from pipeline.io.spreadsheets import write_csv
from puomm import save

log = logging.getLogger("puomm")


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
        "build_key": folder.name,
        "computed": build.computed,
        "seconds": build.seconds,
        **facts,
    }


def publish(out: Path, account: dict[str, Any], built: Path | None, training: Training | None) -> Path:
    """Write the run, make it the latest, and return its folder."""
    with runs.new_run(out) as (draft, run_id):
        for name in (FEATURES, DROPPED, OUTLINE) if built else ():
            shutil.copyfile(Path(built or "") / name, draft / name)
        if training:
            write_csv(training.evaluation.scores, draft / runs.METRICS)
            save(training.model, draft / runs.MODEL)
            data = training.data
            trained = {"target": data.target, "inputs": list(data.X), "rows": len(data.z), "left_out": data.left_out}
            account = account | {"training": trained, "notes": [*account.get("notes", []), *training.notes]}
        runs.write_manifest(draft, run_id, account)
    return out / "runs" / run_id
