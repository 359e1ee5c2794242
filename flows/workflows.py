"""The Prefect flows. Each task is a few lines around a plain function, and each flow takes only paths and numbers."""

import time
from pathlib import Path
from typing import Any

from flows.prefect_server import set_defaults

set_defaults()

from prefect import flow, task  # noqa: E402
from prefect.cache_policies import NO_CACHE  # noqa: E402
from prefect.task_runners import ThreadPoolTaskRunner  # noqa: E402
from prefect.utilities.annotations import quote  # noqa: E402

from flows import build as stages  # noqa: E402
from flows import runs  # noqa: E402
from flows.build import Build, ByYear  # noqa: E402
from flows.cache import Cache  # noqa: E402
from flows.publish import build_account, publish  # noqa: E402
from flows.study import ModelSettings, Study, default_out, load_study  # noqa: E402
from flows.train import Training, train  # noqa: E402
from flows.training_table import TrainingTable, open_table, training_table  # noqa: E402
from pipeline.features import TARGET  # noqa: E402

# Prefect's own cache is keyed on arguments, and would miss a file that changed at the same path.
_step = task(cache_policy=NO_CACHE, persist_result=False)
_flow = flow(task_runner=ThreadPoolTaskRunner(max_workers=3), persist_result=False)


def _named(name: str, function: Any) -> Any:
    return _step(function).with_options(name=name, task_run_name=name)


def _join(build: Build, name: str, points: ByYear) -> tuple[ByYear, list[int], float]:
    started = time.perf_counter()
    return *stages.join_covariate(build, name, points), time.perf_counter() - started


def _build(study: Study, out: Path) -> tuple[Path, dict[str, Any]]:
    build = _named("hash inputs", Build.of)(quote(study), Cache(out / "cache"))
    if not (folder := build.finished()):
        with build.timed("fires"):
            region, catalogue = _named("read fires", stages.read_fires)(quote(build))
        with build.timed("pseudo-negatives"):
            points = _named("sample pseudo-negatives", stages.sample_points)(*map(quote, (study, region, catalogue)))
        joins = {
            name: _named(f"join {name}", _join).submit(quote(build), name, quote(points)) for name in build.covariates
        }
        columns = {}
        for name, future in joins.items():
            columns[name], build.computed[name], build.seconds[name] = future.result()
        with build.timed("table"):
            folder = _named("write table", stages.write_table)(*map(quote, (build, region, catalogue, points, columns)))
    return folder, build_account(build, folder)


def _train(data: TrainingTable, settings: ModelSettings, seed: int, account: dict[str, Any]) -> Training:
    started = time.perf_counter()
    training = _named("evaluate and fit", train)(quote(data), quote(settings), seed)
    account["seconds"]["training"] = time.perf_counter() - started
    return training


@_flow
def build_flow(study: str, out: str | None = None) -> Path:
    """Read fires, sample pseudo-negatives, join covariates. Returns the run's folder."""
    settings = load_study(study)
    folder = Path(out or default_out(settings.name))
    with runs.exclusive(folder):
        built, account = _build(settings, folder)
        return _named("publish", publish)(folder, quote(account), built, None)


@_flow
def run_flow(study: str, out: str | None = None) -> Path:
    """Build, evaluate, fit and publish. Returns the run's folder."""
    settings = load_study(study)
    folder = Path(out or default_out(settings.name))
    with runs.exclusive(folder):
        built, account = _build(settings, folder)
        data = training_table(open_table(built / stages.FEATURES, label=study), max_missing=settings.model.max_missing)
        training = _train(data, settings.model, settings.seed, account)
        return _named("publish", publish)(folder, quote(account), built, quote(training))


@_flow
def train_flow(
    table: str,
    out: str | None = None,
    target: str = TARGET,
    *,
    model: ModelSettings | None = None,
    seed: int = 0,
    exclude: list[str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Path:
    """Evaluate, fit and publish from any table. Returns the run's folder."""
    path, settings = Path(table).absolute(), model or ModelSettings()
    folder = Path(out or default_out(path.stem))
    data = training_table(open_table(path, encoding, decimal), target, exclude or (), settings.max_missing)
    with runs.exclusive(folder):
        account: dict[str, Any] = {
            "name": path.name,
            "settings": {"model": settings.model_dump(mode="json", exclude_none=True)},
            "seed": seed,
            "inputs": {"table": Cache(folder / "cache").digests([path])[str(path)]},
            "rows_by_year": stages.rows_by_year(data.places["year"], data.z) if "year" in data.places else {},
            "seconds": {},
        }
        training = _train(data, settings, seed, account)
        return _named("publish", publish)(folder, quote(account), None, quote(training))
