"""The study file: one TOML file that says where, when and from what."""

import logging
import math
import re
import tomllib
from datetime import date
from functools import cache
from pathlib import Path
from typing import Any, Literal, Self, get_args
from zoneinfo import available_timezones

from pydantic import Field, ValidationError, model_validator
from pydantic_core import ErrorDetails

from pipeline.errors import InputError, suggestion
from pipeline.fires.records import FireSettings
from pipeline.io.dates import EARLIEST_YEAR
from pipeline.io.text import read_text
from pipeline.negatives import NegativeSettings
from pipeline.population import PopulationSettings
from pipeline.region import RegionSettings
from pipeline.settings import Section
from pipeline.sources.registry import SOURCES
from pipeline.terrain import TerrainSettings
from pipeline.weather.windows import WeatherSettings

PRESETS = Path(__file__).parent / "presets"


class ModelSettings(Section):
    splits: int = Field(default=100, ge=1, le=10_000)
    test_size: float = Field(default=0.1, gt=0, lt=1)
    split_by: Literal["rows", "blocks", "years"] = "rows"
    block_km: float = Field(default=50.0, gt=0)
    max_missing: float = Field(default=0.2, ge=0, le=1)
    final: Literal["pu-omm-auto", "pu-omm"] = "pu-omm-auto"
    half_detected_km2: float | None = Field(default=None, gt=0)
    boosted: bool = False

    @property
    def detection_rate(self) -> float | None:
        """Lambda, from the size of which the sensor detects half."""
        return math.log(2) / self.half_detected_km2 if self.half_detected_km2 else None


class ScheduleSettings(Section):
    cron: str
    timezone: str = "UTC"

    @model_validator(mode="after")
    def _known_zone(self) -> Self:
        if self.timezone not in available_timezones() | {"UTC"}:
            raise ValueError(f"has the unknown timezone {self.timezone!r}; write it like 'America/Los_Angeles'")
        if not (self.cron.startswith("@") or len(self.cron.split()) in (5, 6)):
            raise ValueError("needs a cron of five fields, like '0 6 * * 1' for Mondays at 06:00")
        return self


class RetrainSettings(Section):
    min_new_fires: int = Field(default=20, ge=1)
    tolerance: float = Field(default=0.0, ge=0)


class ComputeSettings(Section):
    dask: str | None = None  # "local", or a scheduler's address
    workers: int | None = Field(default=None, ge=1)


class Study(Section):
    name: str = Field(min_length=1)
    years: tuple[int, int | Literal["latest"]]
    seed: int = Field(default=0, ge=0, lt=2**32)
    region: RegionSettings
    fires: FireSettings
    negatives: NegativeSettings = NegativeSettings()
    terrain: TerrainSettings | None = None
    weather: WeatherSettings | None = None
    population: PopulationSettings | None = None
    model: ModelSettings = ModelSettings()
    retrain: RetrainSettings = RetrainSettings()
    schedule: ScheduleSettings | None = None
    compute: ComputeSettings = ComputeSettings()

    @model_validator(mode="after")
    def _sensible(self) -> Self:
        if not EARLIEST_YEAR <= self.span[0] <= self.span[1] <= date.today().year:
            raise ValueError(f"years must be [first, last], in order, from {EARLIEST_YEAR} to this year")
        for name, known in SOURCES.items():
            if (section := getattr(self, name)) and (section.path is None) == (section.source is None):
                raise ValueError(f"[{name}] needs either a path or a source ({', '.join(known)})")
            if section and section.source is not None and section.source not in known:
                raise ValueError(f"[{name}] has the unknown source {section.source!r}; use one of {', '.join(known)}")
        return self

    @property
    def is_open_ended(self) -> bool:
        return self.years[1] == "latest"

    @property
    def span(self) -> tuple[int, int]:
        """The years, with "latest" as this one."""
        first, last = self.years
        return first, date.today().year if last == "latest" else last

    @property
    def sources(self) -> dict[str, str]:
        """The name of the source of each section that has one."""
        return {name: section.source for name in SOURCES if (section := getattr(self, name)) and section.source}


def preset_path(name: str) -> Path | None:
    return next((path for path in PRESETS.glob("*.toml") if path.stem == name), None)


def default_out(name: str) -> Path:
    """Where a study's runs go when no folder is given."""
    return Path("data") / folder_name(name)


def folder_name(name: str) -> str:
    return re.sub(r"[^\w.-]+", "-", name).strip(".-")[:100] or "study"


def load_study(source: str | Path) -> Study:
    """Read a preset or a study file, however it was saved. Every fault in it is named in one `InputError`."""
    path = Path(source) if Path(source).is_file() else preset_path(str(source))
    if path is None:
        presets = ", ".join(sorted(file.stem for file in PRESETS.glob("*.toml")))
        raise InputError(
            source, "no such study file", f"Give a TOML file (`puomm init` writes one) or a preset: {presets}."
        )
    notes: list[str] = []
    text = read_text(path, str(path), notes)
    for note in notes:
        _warn_once(note)
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(path, f"is not valid TOML: {error}", _toml_remedy(text, str(error))) from error
    try:
        return Study.model_validate({"name": path.stem} | document, context={"base": path.absolute().parent})
    except ValidationError as error:
        faults = [_fault(fault) for fault in error.errors()]
        cause = "; ".join(dict.fromkeys(cause for cause, _ in faults))
        remedy = " ".join(remedy for _, remedy in faults if remedy) or "See docs/study-file.md."
        raise InputError(path, cause, remedy) from error


@cache
def _warn_once(note: str) -> None:
    """A command reads its study more than once."""
    logging.getLogger("puomm").warning("%s", note)


def _toml_remedy(text: str, message: str) -> str:
    number = re.search(r"line (\d+)", message)
    line = text.split("\n")[int(number[1]) - 1] if number else ""
    if "\\" in line:
        return "Write paths with / instead of \\, or in 'single quotes'."
    if re.search("[\u201c\u201d\u2018\u2019\u00a0]", line):
        return 'Retype that line with plain "quotes" and spaces; a word processor has changed them.'
    return 'Correct that line: text goes in "quotes", and numbers take a decimal point.'


def _fault(fault: ErrorDetails) -> tuple[str, str]:
    names = [str(part) for part in fault["loc"] if isinstance(part, str)]
    in_section = len(names) > 1 and _section(names[0]) is not None
    key = f"{names[1]} in [{names[0]}]" if in_section else f"[{names[0]}]" if names and _section(names[0]) else ""
    key = key or "".join(names[:1])
    if fault["type"] == "extra_forbidden":
        known = (_section(names[0]) if in_section else Study).model_fields
        homes = [name for name in Study.model_fields if names[-1] in getattr(_section(name), "model_fields", ())]
        if names[-1] in Study.model_fields:
            return f"unknown key {key}", f"Move {names[-1]} above the first section."
        return f"unknown key {key}", f"{names[-1]} belongs in [{homes[0]}]." if homes else suggestion(names[-1], known)
    if fault["type"] == "missing":
        return f"{key} is {'incomplete' if isinstance(fault['loc'][-1], int) else 'missing'}", ""
    if fault["type"] == "value_error":
        return f"{key} {fault['ctx']['error']}".strip(), ""
    return f"{key} is {fault['input']!r}, but {fault['msg'].removeprefix('Input ').replace('valid tuple', 'list')}", ""


def _section(name: str) -> Any:
    kind = getattr(Study.model_fields.get(name), "annotation", None)
    return next((k for k in (kind, *get_args(kind)) if isinstance(k, type) and issubclass(k, Section)), None)
