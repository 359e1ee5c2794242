"""Regions by name: US states from the Census Bureau, everything else from Natural Earth."""

from typing import Any, NamedTuple

import pycountry

from pipeline.errors import InputError, listed, suggestion
from pipeline.sources.source import MB, Item, Need, Source


class _Boundaries(Source):
    def plan(self, need: Need) -> list[Item]:
        return []  # the region comes before any need; see `find_boundary`

    def item(self, name: str, size_mb: int) -> Item:
        return Item(name, f"{self.base}/{name}", size_mb * MB)


class Census(_Boundaries):
    name = "census"
    address = "https://www2.census.gov/geo/tiger/GENZ2018/shp"
    credit = "Cartographic boundary files, US Census Bureau"


class NaturalEarth(_Boundaries):
    name = "natural-earth"
    address = "https://naciscdn.org/naturalearth/10m/cultural"
    credit = "Natural Earth (public domain)"


class Boundary(NamedTuple):
    """A place's ISO code, the file that holds it, and the condition that picks its rows."""

    code: str
    source: Source
    item: Item
    where: str


def find_boundary(name: str) -> Boundary:
    """From an ISO 3166 code ("PT", "US-CA") or a name. Only the standard's own codes reach the condition."""
    place, earth = _place(name.strip()), NaturalEarth()
    if not hasattr(place, "code"):
        # ISO_A2 and ISO_A3 are -99 for France and Norway.
        where = f"ADM0_A3 = '{place.alpha_3}' OR ISO_A2 = '{place.alpha_2}'"
        return Boundary(place.alpha_2, earth, earth.item("ne_10m_admin_0_countries.zip", 5), where)
    if place.country_code == "US":
        census = Census()
        return Boundary(place.code, census, census.item("cb_2018_us_state_500k.zip", 3), f"STUSPS = '{place.code[3:]}'")
    # For some countries Natural Earth has the second level only: Catalonia is four provinces.
    siblings: Any = pycountry.subdivisions.get(country_code=place.country_code)
    codes = sorted(repr(part.code) for part in siblings if place.code in (part.code, part.parent_code))
    item = earth.item("ne_10m_admin_1_states_provinces.zip", 15)
    return Boundary(place.code, earth, item, f"iso_3166_2 IN ({', '.join(codes)})")


def _place(name: str) -> Any:
    if found := pycountry.subdivisions.get(code=name):
        return found
    everything: list[Any] = [*pycountry.countries, *pycountry.subdivisions]
    keys = ("alpha_2", "alpha_3", "name", "common_name", "official_name")
    places = [
        p for p in everything if name.lower() in (getattr(p, "_fields", {}).get(key, "?").lower() for key in keys)
    ]
    if len(places) == 1:
        return places[0]
    where = f"[region] name = {name!r}"
    if places:
        codes = [getattr(place, "code", None) or place.alpha_2 for place in places]
        raise InputError(where, "fits several places", f"Give the ISO code of one: {listed(codes, 12)}.")
    close = suggestion(name, [place.name for place in everything])
    advice = f"{close} " * close.startswith("Did") + 'Give an ISO 3166 code, such as "PT" or "US-CA".'
    raise InputError(where, "is not a known country or state", advice)
