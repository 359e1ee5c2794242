"""The jobs: fetch, build, train, publish, promote. They run the same with Prefect's steps and with plain ones."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from flows import promotion, runs
from flows.build import FEATURES, Build, build_table, require_covariates, rows_by_year
from flows.cache import Cache
from flows.fetch import Fetcher
from flows.predict import open_model
from flows.publish import build_account, publish
from flows.steps import Steps
from flows.study import ModelSettings, Study
from flows.train import Plan, train
from flows.training_table import TrainingTable, open_table, training_table


@dataclass(frozen=True)
class Job:
    """What to do with a study, and the options that go with it."""

    kind: Literal["build", "run", "retrain"]
    store: str | None = None
    offline: bool = False
    start_from: str | None = None
    force: bool = False


@dataclass(frozen=True)
class Outcome:
    """`is_new` is False when nothing had changed since `run`, which is then an earlier run."""

    run: Path
    is_new: bool = True


def run_study(job: Job, study: Study, out: Path, steps: Steps) -> Outcome:
    if job.kind != "build":
        require_covariates(study)
    source = open_model(Path(job.start_from)) if job.start_from else None
    fetcher, cache = Fetcher.at(job.store, job.offline), Cache(out / "cache")
    if study.sources or study.region.name:
        study = steps.one("fetch", fetcher.fetch, study)
    with runs.exclusive(out):
        for newest in runs.all_runs(out)[-1:]:  # a run killed at its very end may not have switched its links
            runs.point(out / "latest", newest.name)
            promotion.apply(out, newest)
        build = steps.one("hash inputs", Build.of, study, cache)
        built = build_table(build, steps)
        account = build_account(build, built)
        account.update(downloads=fetcher.downloads, seconds=steps.seconds)
        account["notes"] += fetcher.notes
        if job.kind == "build":
            return Outcome(steps.one("publish", publish, out, account, built, None))

        table, promoted = open_table(built / FEATURES, label=study.name), None
        if job.kind == "retrain" and (promoted := promotion.promoted_run(out)) and not job.force:
            promotion.check_inputs(table.frame, account, promoted)
        plan = Plan.of(training_table(table, max_missing=study.model.max_missing), study.model, study.seed, source)
        skips_repeats = (job.kind == "retrain" or study.is_open_ended) and not job.force
        if skips_repeats and (same := _newest_if_same(out, job, study, plan)):
            return Outcome(same, is_new=False)

        training = train(plan, cache, steps)
        if job.kind == "retrain":
            account["promotion"] = steps.one(
                "compare with promoted", promotion.decide, plan, promoted, study, job.force
            )
        run = steps.one("publish", publish, out, account, built, training)
        promotion.apply(out, run)
        return Outcome(run)


def _newest_if_same(out: Path, job: Job, study: Study, plan: Plan) -> Path | None:
    """The newest run that did this job, if it did so on the same rows and in the same way."""
    for run in reversed(runs.all_runs(out)):
        if ("promotion" if job.kind == "retrain" else "training") in (manifest := runs.read_manifest(run)):
            same_rules = manifest["settings"].get("retrain") == study.retrain.model_dump()
            return run if same_rules and manifest["training"]["key"] == plan.run_key else None
    return None


def train_table(
    path: Path, data: TrainingTable, settings: ModelSettings, seed: int, out: Path, steps: Steps
) -> Outcome:
    plan, cache = Plan.of(data, settings, seed), Cache(out / "cache")
    with runs.exclusive(out):
        account: dict[str, Any] = {
            "name": path.name,
            "settings": {"model": settings.model_dump(mode="json", exclude_none=True)},
            "seed": seed,
            "inputs": {"table": cache.digests([path])[str(path)]},
            "rows_by_year": rows_by_year(data.recorded["year"], data.recorded["z"]) if "year" in data.recorded else {},
            "seconds": steps.seconds,
        }
        return Outcome(steps.one("publish", publish, out, account, None, train(plan, cache, steps)))
