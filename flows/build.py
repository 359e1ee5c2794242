"""The stages from a study's files to its feature table. Each reuses finished work, and none knows of Prefect."""

import json
import logging
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

import pandas as pd

from flows.cache import Cache, key_of, remove, replacing
from flows.console import progress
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

log = logging.getLogger("puomm")

ByYear = dict[int, pd.DataFrame]
FEATURES, DROPPED, FACTS, OUTLINE = "features.parquet", "dropped.csv", "build.json", "region.geojson"

# Fires this far outside the region are read, beyond the buffer: a perimeter can reach in from that far.
_FIRE_MARGIN_KM = 100.0


@dataclass
class Build:
    """One build of a study: its files, their hashes, and an account of the work done."""

    study: Study
    cache: Cache
    files: dict[str, list[Path]]
    digests: dict[str, dict[str, str]]
    computed: dict[str, list] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, study: Study, cache: Cache) -> "Build":
        started = time.perf_counter()
        files = source_files(study)
        digests = cache.digests(file for group in files.values() for file in group)
        return cls(study, cache, files, digests, seconds={"hashing": time.perf_counter() - started})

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

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.seconds[stage] = time.perf_counter() - started


def source_files(study: Study) -> dict[str, list[Path]]:
    """The files of each section that has a path."""
    suffixes = {"region": REGION_SUFFIXES, "fires": records.SUFFIXES}
    suffixes |= {kind.name: kind.suffixes for kind in features.COVARIATES}
    paths = {name: getattr(getattr(study, name), "path", None) for name in suffixes}
    return {name: resolve(entries, suffixes[name]) for name, entries in paths.items() if entries}


def open_covariate(study: Study, name: str, files: Sequence[Path]) -> Covariate:
    return next(kind for kind in features.COVARIATES if kind.name == name)(getattr(study, name), files)


def fire_box(study: Study, region: Region) -> tuple[float, float, float, float]:
    buffer = study.negatives
    return region.box(_FIRE_MARGIN_KM + (buffer.degrees * 112 if buffer.buffer_km is None else buffer.buffer_km))


def read_fires(build: Build) -> tuple[Region, Catalogue]:
    """The region and its fires. Each file is read once, until it changes."""
    study, region = build.study, read_region(build.study.region)
    box, read, build.computed["fire files"] = fire_box(study, region), [], []
    with progress("Reading fires", len(build.files["fires"])) as advance:
        for file in build.files["fires"]:
            key = key_of(study.fires, box, build.content([file]))
            if (frame := build.cache.get("records", key)) is None:
                frame = records.read_records(file, study.fires, box)
                build.cache.put("records", key, frame)
                build.computed["fire files"].append(file.name)
            read.append(frame)
            advance()
    catalogue = build_catalogue(read, region, study.years, study.fires.date_format)
    log.info("%s fires; %s records left out", f"{len(catalogue.fires):,}", f"{catalogue.dropped['records'].sum():,}")
    return region, catalogue


def sample_points(study: Study, region: Region, catalogue: Catalogue) -> ByYear:
    """Each year's fires and pseudo-negatives. Drawing them costs less than looking them up would."""
    points = {}
    for year in sorted(catalogue.fires["year"].unique().tolist()):
        perimeters = catalogue.perimeters[catalogue.perimeters["year"] == year]
        negatives = sample_negatives(region, perimeters, year, study.negatives, study.seed)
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
        "rows_by_year": rows_by_year(table["year"], table[features.TARGET], build.study.years),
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


def build_table(build: Build) -> Path:
    """All the stages in turn, without Prefect."""
    if folder := build.finished():
        return folder
    with build.timed("fires"):
        region, catalogue = read_fires(build)
    with build.timed("pseudo-negatives"):
        points = sample_points(build.study, region, catalogue)
    columns = {}
    for name in build.covariates:
        with build.timed(name):
            columns[name], build.computed[name] = join_covariate(build, name, points)
    with build.timed("table"):
        return write_table(build, region, catalogue, points, columns)
