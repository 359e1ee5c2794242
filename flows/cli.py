"""The command line. Commands import what they need when they run, so that `--help` is instant."""

import os
import signal
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from flows import console
from pipeline.errors import InputError

app = typer.Typer(
    help="Model where wildfires occur and how large they grow, from records that miss the small ones.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


class Decimal(StrEnum):
    point = "."
    comma = ","


StudyArgument = Annotated[str, typer.Argument(metavar="STUDY", help="A study's TOML file, or a preset's name.")]
TableArgument = Annotated[Path, typer.Argument(metavar="TABLE", help="A Parquet, CSV or Excel file.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Where runs are kept.  [default: data/NAME]")]
Encoding = Annotated[str | None, typer.Option(help="Of a CSV file that is not Unicode, such as cp1250.")]
DecimalMark = Annotated[Decimal | None, typer.Option(help="The decimal mark, where the table leaves it open.")]


def _run_flow(name: str, *arguments: Any, **options: Any) -> Any:
    from flows.prefect_server import prefect_api

    with prefect_api():
        from flows import workflows

        return getattr(workflows, name)(*arguments, **options)


def _run_study(flow: str, study: str, out: Path | None) -> Path:
    from flows.build import source_files
    from flows.study import load_study
    from flows.summary import show_run

    source_files(load_study(study))  # a slip in the study should not have to wait for Prefect
    run = _run_flow(flow, study, out and str(out))
    show_run(run)
    return run


@app.command()
def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the sources and runs go.")] = Path("data/demo"),
    fires: Annotated[int, typer.Option(min=300, max=100_000, help="How many recorded fires to generate.")] = 3000,
    years: Annotated[int, typer.Option(min=1, max=18, help="Over how many years.")] = 3,
    seed: Annotated[int, typer.Option(min=0)] = 0,
) -> None:
    """Run the whole job offline, on a generated region with a known true model."""
    from flows.demo import NOTICE, DemoSize, beside_truth, write_demo
    from flows.predict import RELATIVE, open_model

    console.say(NOTICE)
    with console.progress("Generating the region"):
        study = write_demo(out / "sources", DemoSize(fires, years), seed)
    table = beside_truth(open_model(_run_study("run_flow", str(study), out)), study.parent)
    console.say("\nThe generating model beside what PU-OMM recovered, for one standard deviation of each input:")
    rows = [
        [name, f"{true:.2f}", f"{found:.2f}", f"{low:.2f} to {high:.2f}" if low < high else ""]
        for name, true, found, low, high in table.itertuples()
    ]
    console.show_table(["effect", "true", "recovered", "95 % interval"], rows)
    console.say(RELATIVE)


@app.command()
def run(study: StudyArgument, out: Out = None) -> None:
    """Fetch, build, train and report."""
    _run_study("run_flow", study, out)


@app.command()
def build(study: StudyArgument, out: Out = None) -> None:
    """Build the feature table, without training."""
    _run_study("build_flow", study, out)


@app.command()
def train(
    table: TableArgument,
    target: Annotated[str, typer.Option(metavar="COL", help="The observed size, 0 where none was.")] = "z_km2",
    splits: Annotated[int, typer.Option(metavar="N", min=1, max=10_000, help="Repeated 90/10 splits.")] = 100,
    out: Out = None,
    exclude: Annotated[list[str] | None, typer.Option(metavar="COL", help="Not an input. Repeat for more.")] = None,
    max_missing: Annotated[float, typer.Option(min=0, max=1, help="Share of rows that may lack a value.")] = 0.2,
    seed: Annotated[int, typer.Option(min=0, max=2**32 - 1)] = 0,
    encoding: Encoding = None,
    decimal: DecimalMark = None,
) -> None:
    """Evaluate and fit on any table. Every column of numbers is an input, except location, date and id."""
    from flows.study import ModelSettings
    from flows.summary import show_run
    from flows.train import make_splits
    from flows.training_table import open_table, training_table

    settings, mark = ModelSettings(splits=splits, max_missing=max_missing), decimal and decimal.value
    data = training_table(open_table(table, encoding, mark), target, exclude or (), max_missing)
    make_splits(data, settings, seed)  # a fault in the table should not have to wait for Prefect
    console.log.info("%s rows; inputs: %s", f"{len(data.z):,}", ", ".join(data.X))
    reading = {"exclude": exclude, "encoding": encoding, "decimal": mark}
    show_run(_run_flow("train_flow", str(table), out and str(out), target, model=settings, seed=seed, **reading))


@app.command()
def predict(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A model.json, or the folder of a run.")],
    table: TableArgument,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The .csv or .parquet file to write.")],
    encoding: Encoding = None,
    decimal: DecimalMark = None,
) -> None:
    """Add prediction columns to a table."""
    from flows.predict import predict_file

    rows = predict_file(model, table, out, encoding, decimal and decimal.value)
    console.say(f"{rows:,} rows written to {out}")


def main() -> None:
    """Exit with 2 for a fault in the input, and with 1 for anything else."""
    console.log_to_terminal()
    signal.signal(signal.SIGTERM, lambda *_: os.kill(os.getpid(), signal.SIGINT))
    try:
        app()
    except ValueError as error:
        from puomm import DataError

        if not isinstance(error, InputError | DataError):
            raise
        _fail(error, 2)
    except OSError as error:
        _fail(error, 1)


def _fail(error: Exception, status: int) -> None:
    console.messages.print(f"Error: {console.printable(str(error))}", style="red", soft_wrap=True)
    sys.exit(status)
