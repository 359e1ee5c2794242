"""The stages from a study's files to its feature table. Each reuses finished work, and none knows of Prefect."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from flows.cache import Cache, key_of, remove, replacing
from flows.console import progress
from flows.steps import Steps, parted
from flows.study import Study
from pipeline import features
from pipeline.covariate import NOTE, Covariate
from pipeline.errors import InputError, listed
from pipeline.fires import records
from pipeline.fires.catalogue import Catalogue, build_catalogue
from pipeline.io.files import resolve
from pipeline.io.spreadsheets import write_csv
from pipeline.negatives import sample_negatives
from pipeline.region import SUFFIXES as REGION_SUFFIXES
from pipeline.region import Region, read_region
from pipeline.weather.windows import Weather

ByYear = dict[int, pd.DataFrame]
FEATURES, DROPPED, FACTS, OUTLINE = "features.parquet", "dropped.csv", "build.json", "region.geojson"

# Fires this far outside the region are read, beyond the buffer: a perimeter can reach in from that far.
_FIRE_MARGIN_KM = 100.0
_SUFFIXES = {"region": REGION_SUFFIXES, "fires": records.SUFFIXES} | {k.name: k.suffixes for k in features.COVARIATES}


@dataclass
class Build:
    """One build of a study: its files, their hashes, and an account of the work done."""

    study: Study
    cache: Cache
    files: dict[str, list[Path]]
    digests: dict[str, dict[str, str]]
    computed: dict[str, list] = field(default_factory=dict)

    @classmethod
    def of(cls, study: Study, cache: Cache) -> "Build":
        files = source_files(study)
        return cls(study, cache, files, cache.digests(file for group in files.values() for file in group))

    @property
    def covariates(self) -> list[str]:
        return [kind.name for kind in features.COVARIATES if kind.name in self.files]

    @property
    def key(self) -> str:
        study = self.study
        settings = [
            getattr(study, name) for name in ("years", "seed", "region", "fires", "negatives", *self.covariates)
        ]
        return key_of(settings, {name: self.content(files) for name, files in self.files.items()}, date.today().year)

    def content(self, files: Sequence[Path]) -> list[dict[str, str]]:
        """Names count as well as bytes: they place a tile, date an epoch, and stand in dropped.csv."""
        return [self.digests[str(file)] for file in files]

    def finished(self) -> Path | None:
        """The folder of an earlier build from the same inputs, if it is still whole."""
        folder = self.cache.path("builds", self.key)
        try:
            sizes = json.loads((folder / FACTS).read_bytes())["sizes"]
            return folder if all((folder / name).stat().st_size == size for name, size in sizes.items()) else None
        except (OSError, ValueError, KeyError):
            return None


def section_files(study: Study, name: str) -> list[Path]:
    return resolve(getattr(study, name).path, _SUFFIXES[name])


def source_files(study: Study) -> dict[str, list[Path]]:
    """The files of each section that has a path."""
    return {name: section_files(study, name) for name in _SUFFIXES if getattr(getattr(study, name), "path", None)}


def require_covariates(study: Study) -> None:
    if not any(getattr(study, kind.name) for kind in features.COVARIATES):
        sections = ", ".join(f"[{kind.name}]" for kind in features.COVARIATES)
        raise InputError(
            study.name, "has no covariate to train on", f"Add one of {sections}; `puomm build` needs none."
        )


def open_covariate(study: Study, name: str, files: Sequence[Path]) -> Covariate:
    return next(kind for kind in features.COVARIATES if kind.name == name)(getattr(study, name), files)


def fire_box(study: Study, region: Region) -> tuple[float, float, float, float]:
    buffer = study.negatives
    return region.box(_FIRE_MARGIN_KM + (buffer.degrees * 112 if buffer.buffer_km is None else buffer.buffer_km))


def read_fire_files(build: Build, files: Sequence[Path], region: Region) -> list[tuple[pd.DataFrame, bool]]:
    """Each file's records, and whether it had to be read. A file is read once, until it changes."""
    settings, box, found = build.study.fires, fire_box(build.study, region), []
    with progress("Reading fires", len(files)) as advance:
        for file in files:
            key = key_of(settings, box, build.content([file]))
            if is_new := (frame := build.cache.get("records", key)) is None:
                build.cache.put("records", key, frame := records.read_records(file, settings, box))
            found.append((frame, is_new))
            advance()
    return found


def catalogue_of(study: Study, region: Region, read: Sequence[pd.DataFrame]) -> Catalogue:
    """A study that reaches into this year stops where its fires or its weather do."""
    until = None
    if study.span[1] == date.today().year:
        until = date.today()
        if study.weather and study.weather.path:
            days = Weather(study.weather, section_files(study, "weather")).covered_days()
            until = days[-1].item() if len(days) else until
    return build_catalogue(read, region, study.span, study.fires.date_format, until)


def sample_points(study: Study, region: Region, catalogue: Catalogue) -> ByYear:
    """Each year's fires and pseudo-negatives. Drawing them costs less than looking them up would."""
    points = {}
    for year in sorted(catalogue.fires["year"].unique().tolist()):
        perimeters = catalogue.perimeters[catalogue.perimeters["year"] == year]
        negatives = sample_negatives(region, perimeters, year, study.negatives, study.seed, catalogue.last_day)
        points[year] = features.year_points(perimeters[perimeters["inside"]], negatives)
    return points


def join_covariate(build: Build, name: str, points: ByYear) -> tuple[ByYear, list[int]]:
    """The covariate's columns for each year, and the years that had to be computed.

    Those are computed in one go, because each year's points fall in much the same blocks of a raster.
    """
    covariate = open_covariate(build.study, name, build.files[name])
    keys = {
        year: key_of(covariate.settings, build.content(covariate.files_for(year)), frame[["lon", "lat", "date"]])
        for year, frame in points.items()
    }
    found = {year: frame for year, key in keys.items() if (frame := build.cache.get(name, key)) is not None}
    missing = [year for year in points if year not in found]
    if missing:
        with progress(f"Joining {name}"):
            values = covariate.sample(pd.concat({year: points[year] for year in missing}))
        for year in missing:
            found[year] = values.loc[year]
            build.cache.put(name, keys[year], found[year])
    return {year: found[year] for year in points}, missing


def write_table(
    build: Build, region: Region, catalogue: Catalogue, points: ByYear, columns: Mapping[str, ByYear]
) -> Path:
    """Put the table together, and keep it with the account of how it came about."""
    joined = {name: pd.concat([by_year[y] for y in points], ignore_index=True) for name, by_year in columns.items()}
    notes = [*region.notes, *catalogue.notes]
    point_notes = {name: dict(Counter(frame.pop(NOTE))) for name, frame in joined.items()}
    for name, frame in joined.items():
        point_notes[name].pop("", None)
        if frame.isna().all(axis=None):
            cause = f"gives no {name} for any point ({listed(point_notes[name], 2)})"
            raise InputError(listed(build.files[name], 2), cause, "Give files that cover the region and the years.")
        notes += [f"{name}, {count:,} point(s): {note}." for note, count in point_notes[name].items()]
    table = features.assemble(pd.concat(points.values(), ignore_index=True), list(joined.values()))
    facts: dict[str, Any] = {
        "layouts": catalogue.layouts,
        "last_day": catalogue.last_day.isoformat(),
        "rows_by_year": rows_by_year(
            table["year"], table[features.TARGET], (build.study.span[0], catalogue.last_day.year)
        ),
        "dropped": {str(k): int(n) for k, n in catalogue.dropped.groupby("reason")["records"].sum().items()},
        "point_notes": point_notes,
        "notes": notes,
    }
    if empty := [year for year, rows in facts["rows_by_year"].items() if not rows["fires"]]:
        notes.append(f"No fire is recorded in {listed(empty, 12)}, so the table has no rows then. Is a file missing?")
    folder = build.cache.path("builds", build.key)
    remove(folder)
    with replacing(folder) as draft:
        draft.mkdir()
        features.write_features(table, draft / FEATURES)
        write_csv(catalogue.dropped, draft / DROPPED)
        (draft / OUTLINE).write_text(region.outline())
        facts["sizes"] = {file.name: file.stat().st_size for file in draft.iterdir()}
        (draft / FACTS).write_text(json.dumps(facts))
    return folder


def rows_by_year(year: pd.Series, z: Any, span: tuple[int, int] | None = None) -> dict[str, dict[str, int]]:
    """Counts for each year of the span, or for each that occurs."""
    counts = Counter(zip(year.tolist(), (z > 0).tolist(), strict=True))
    years = range(span[0], span[1] + 1) if span else sorted(map(int, year.dropna().unique()))
    return {str(each): {"fires": counts[each, True], "pseudo_negatives": counts[each, False]} for each in years}


def build_table(build: Build, steps: Steps) -> Path:
    """Read fires, sample pseudo-negatives, join covariates. Returns the folder in the cache that holds the table."""
    if folder := build.finished():
        return folder
    study, files = build.study, build.files["fires"]
    region = read_region(study.region)
    parts = parted("read fires", files, steps.workers)
    done = steps.many({name: partial(read_fire_files, build, own, region) for name, own in parts.items()})
    read, is_new = zip(*(each for part in done.values() for each in part), strict=True)
    build.computed["fire files"] = [file.name for file, new in zip(files, is_new, strict=True) if new]
    catalogue = steps.one("count each fire once", catalogue_of, study, region, read)
    points = steps.one("sample pseudo-negatives", sample_points, study, region, catalogue)

    joins = {name: parted(f"join {name}", list(points), steps.workers) for name in build.covariates}
    joined = steps.many(
        {
            step: partial(join_covariate, build, name, {year: points[year] for year in years})
            for name, parts in joins.items()
            for step, years in parts.items()
        }
    )
    columns = {name: {y: v for step in parts for y, v in joined[step][0].items()} for name, parts in joins.items()}
    build.computed |= {name: [year for step in parts for year in joined[step][1]] for name, parts in joins.items()}
    return steps.one("write table", write_table, build, region, catalogue, points, columns)
