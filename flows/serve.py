"""Studies as Prefect deployments, run on their schedules by this process."""

import logging
from collections.abc import Sequence
from pathlib import Path

from flows.build import source_files
from flows.console import say
from flows.prefect_server import prefect_api
from flows.study import folder_name, load_study
from pipeline.errors import InputError
from pipeline.sources.store import default_folder

log = logging.getLogger("puomm")


def serve_studies(sources: Sequence[str], out: Path | None, store: Path | None, port: int) -> None:
    """Returns when interrupted. Each run reads its study file afresh; a new schedule needs a restart."""
    studies = {
        str(Path(source).absolute()) if Path(source).is_file() else source: load_study(source) for source in sources
    }
    for source, study in studies.items():
        if study.schedule is None:
            remedy = 'Add a section [schedule] with cron = "0 6 * * 1" and timezone = "America/Los_Angeles", say.'
            raise InputError(source, "has no schedule", remedy)
        source_files(study)
    if len({folder_name(study.name).lower() for study in studies.values()}) < len(studies):
        raise InputError(", ".join(sources), "two studies have the same name", "Give each a name of its own.")

    with prefect_api(persistent=True, port=port) as url:
        from prefect import serve
        from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
        from prefect.schedules import Cron
        from prefect.settings import get_current_settings
        from prefect.types.entrypoint import EntrypointType

        from flows.workflows import retrain_flow

        deployments = []
        for source, study in studies.items():
            name, when = folder_name(study.name), study.schedule
            assert when is not None
            try:
                schedule = Cron(when.cron, timezone=when.timezone)
            except ValueError as error:
                raise InputError(source, f"cron = {when.cron!r} is not valid", "Write it like '0 6 * * 1'.") from error
            folder = out if out and len(studies) == 1 else (out or Path("data")) / name
            deployments.append(
                retrain_flow.to_deployment(
                    name,
                    schedule=schedule,
                    parameters={
                        "study": source,
                        "out": str(folder.absolute()),
                        "store": str((store or default_folder()).absolute()),
                    },
                    # A run that is due while the last still goes would find nothing new.
                    concurrency_limit=ConcurrencyLimitConfig(
                        limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW
                    ),
                    entrypoint_type=EntrypointType.MODULE_PATH,
                )
            )
            say(f"{study.name}: '{when.cron}' ({when.timezone}), into {folder}")
        say(f"Prefect's UI: {get_current_settings().ui_url or url.removesuffix('/api')}\nStop with Ctrl-C.")
        serve(*deployments, print_starting_message=False, limit=len(deployments) + 1)  # type: ignore[arg-type]
