"""The study file: one TOML file that says where, when and from what."""

import re
import tomllib
from datetime import date
from pathlib import Path
from typing import Any, Self, get_args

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
from pipeline.terrain import TerrainSettings
from pipeline.weather.windows import WeatherSettings


class ModelSettings(Section):
    splits: int = Field(default=100, ge=1, le=10_000)
    test_size: float = Field(default=0.1, gt=0, lt=1)
    max_missing: float = Field(default=0.2, ge=0, le=1)


class Study(Section):
    name: str = Field(min_length=1)
    years: tuple[int, int]
    seed: int = Field(default=0, ge=0, lt=2**32)
    region: RegionSettings
    fires: FireSettings
    negatives: NegativeSettings = NegativeSettings()
    terrain: TerrainSettings | None = None
    weather: WeatherSettings | None = None
    population: PopulationSettings | None = None
    model: ModelSettings = ModelSettings()

    @model_validator(mode="after")
    def _sensible(self) -> Self:
        if not EARLIEST_YEAR <= self.years[0] <= self.years[1] <= date.today().year:
            raise ValueError(f"years must be [first, last], in order, from {EARLIEST_YEAR} to this year")
        for name, section in self:
            if name != "region" and getattr(section, "path", True) is None:
                raise ValueError(f"[{name}] needs a path")
        return self


def default_out(name: str) -> Path:
    """Where a study's runs go when no folder is given."""
    return Path("data") / (re.sub(r"[^\w.-]+", "-", name).strip(".-") or "study")


def load_study(source: str | Path) -> Study:
    """Read a study file, however it was saved. Every fault in it is named in one `InputError`."""
    path = Path(source)
    if not path.is_file():
        raise InputError(path, "no such study file", "Give the path of a TOML file; `puomm init` writes one.")
    text = read_text(path, str(path), [])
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
