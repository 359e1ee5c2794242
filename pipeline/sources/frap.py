"""CAL FIRE's historic fire perimeters, from its ArcGIS feature service."""

import json
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.sources.source import MB, Item, Need, Source
from pipeline.sources.transfer import TRANSIENT_STATUS, DownloadError, Transfer, TransientError, shown

_CALIFORNIA = (-125.1, 31.9, -113.9, 43.1)
_PAGE = 1000


class Frap(Source):
    name = "frap"
    address = "https://services1.arcgis.com/jUJYIo9tSA7EHvfZ/arcgis/rest/services"
    credit = "California Historic Fire Perimeters, CAL FIRE Fire and Resource Assessment Program"

    def plan(self, need: Need) -> list[Item]:
        self.check_within(need, _CALIFORNIA, "California", 'source = "mtbs" or "globfire"')
        years = self.covered_years(need, 1878, date.today().year - 1, 'end them with "latest"')
        box = [int(edge) for edge in (*np.floor(need.fire_box[:2]), *np.ceil(need.fire_box[2:]))]
        query = {
            "where": "1=1",
            "geometry": ",".join(map(str, box)),
            "geometryType": "esriGeometryEnvelope",
            "inSR": 4326,
            "spatialRel": "esriSpatialRelIntersects",
        }
        url = f"{self.base}/California_Historic_Fire_Perimeters/FeatureServer/0/query"
        size = 300 * MB * min((box[2] - box[0]) * (box[3] - box[1]) / 100, 1)
        # A season is published the next spring, and corrected the spring after.
        final_after = date(years[-1] + 2, 7, 1)
        return [Item(f"frap_{'_'.join(map(str, box))}.geojson", url, size, final_after=final_after, request=query)]

    def fetch(self, item: Item, part: Path, transfer: Transfer, unless_etag: str | None) -> str:
        def ask(key: str, **parameters: Any) -> Any:
            return transfer.json(item.url, item.request | parameters, lambda reply: _check(reply, key, item.url))[key]

        total, features = ask("count", f="json", returnCountOnly="true"), list[dict]()
        paging = {"f": "geojson", "outFields": "*", "outSR": 4326, "orderByFields": "OBJECTID"}
        # The server may send fewer than were asked for, so the next offset is what has arrived.
        while len(features) < total:
            if not (page := ask("features", resultOffset=len(features), resultRecordCount=_PAGE, **paging)):
                break
            features += page
        distinct = len({json.dumps([item.get("id"), item["properties"]]) for item in features})
        if not total == distinct == len(features):
            raise TransientError(f"{shown(item.url)} promised {total} records and sent {distinct}. Try again later.")
        part.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
        return ""


def _check(reply: Any, key: str, url: str) -> None:
    """ArcGIS reports its faults as JSON under status 200."""
    if isinstance(reply, dict) and key in reply:
        return
    error = reply.get("error", {}) if isinstance(reply, dict) else {}
    kind = TransientError if error.get("code") in TRANSIENT_STATUS else DownloadError
    raise kind(f"{shown(url)} reports error {error.get('code')} ({error.get('message', 'no records in the reply')})")
