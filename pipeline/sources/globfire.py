"""GlobFire: fire events cut from MODIS burned area, worldwide."""

from collections.abc import Sequence

from pipeline.errors import InputError, listed
from pipeline.sources.source import MB, Item, Need, Source
from pipeline.sources.transfer import Transfer

_CONFIRMED_THROUGH = 2017
# An event sits in the file of the month in which it was closed, which is after it ended.
_MONTHS_AFTER = 3
_OTHER_RELEASES = 'use source = "globfire-gwis" (2002-2023), or GlobFire v3 (2000-2021) as local files'


class GlobFire(Source):
    """The monthly release, which the paper used."""

    name = "globfire"
    address = "https://hs.pangaea.de/Maps/MCD64A1_burnt-areas"
    credit = "GlobFire (Artes et al. 2019), European Commission JRC; doi 10.1594/PANGAEA.895898"

    def plan(self, need: Need) -> list[Item]:
        years = self.covered_years(need, 2001, 2018, _OTHER_RELEASES)
        after = years[-1] + 1
        late = f"GlobFire has no files for early {after}, so fires still burning at the end of {years[-1]} are missing."
        months: list[tuple[int, int, str | None]] = [(year, month, None) for year in years for month in range(1, 13)]
        months += [
            (after, month, late if after > _CONFIRMED_THROUGH else None) for month in range(1, _MONTHS_AFTER + 1)
        ]
        names = [(f"MODIS_BA_GLOBAL_1_{month}_{year}.zip", year, note) for year, month, note in months]
        return [Item(name, f"{self.base}/{name}", 40 * MB, note, request={"year": year}) for name, year, note in names]

    def obstacles(self, items: Sequence[Item], transfer: Transfer) -> list[InputError]:
        unconfirmed = [item for item in items if item.request["year"] > _CONFIRMED_THROUGH and item.if_absent is None]
        if missing := [item.name for item in unconfirmed if not transfer.exists(item.url)]:
            cause = f"does not cover all of {unconfirmed[0].request['year']}: it lacks {listed(missing, 2)}"
            remedy = f"End years in {_CONFIRMED_THROUGH}, or {_OTHER_RELEASES}. `puomm init --preset` copies a preset."
            return [self.fault(cause, remedy)]
        return []


class GlobFireGwis(Source):
    """The later release, as one file."""

    name = "globfire-gwis"
    address = "https://effis-gwis-cms.s3.eu-west-1.amazonaws.com/apps/country.profile"
    credit = "GlobFire (Artes et al. 2019), Global Wildfire Information System, European Commission JRC"

    def plan(self, need: Need) -> list[Item]:
        self.covered_years(need, 2002, 2023, 'use source = "globfire" (from 2001), or local files')
        name = "GLOBFIRE_burned_area_full_dataset_2002_2023.zip"
        return [Item(name, f"{self.base}/{name}", 5000 * MB)]
