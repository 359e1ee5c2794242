"""Stand-ins for the providers, on loopback, serving generated data. They behave, and misbehave, as documented."""

import hashlib
import io
import json
import re
import tarfile
import threading
import zipfile
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import parse_qsl, urlsplit

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from pipeline import generated

from makers import write_raster

BOX = (-121.0, 37.0, -119.5, 38.5)
TOKEN, KEY = "earthdata-secret", "cds-secret"
NAMES = ("globfire", "globfire-gwis", "frap", "mtbs", "srtm", "copernicus", "gridmet", "gpw", "gpw-mirror", "census")

_rng = np.random.default_rng(0)
FIRES = pd.DataFrame(
    {
        "lon": _rng.uniform(-120.95, -120.4, 360),
        "lat": _rng.uniform(37.05, 38.45, 360),
        "date": pd.Timestamp("2016-01-01") + pd.to_timedelta(_rng.integers(731, size=360), "D"),
        "z_km2": _rng.lognormal(-2, 0.7, 360),
    }
)


def written(name, write):
    with TemporaryDirectory() as folder:
        write(Path(folder) / name)
        return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def zipped(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, data in files.items():
            archive.writestr(zipfile.ZipInfo(name), data)
    return content.getvalue()


def globfire_month(month, year):
    filed = FIRES["date"] + pd.Timedelta(days=35)  # an event sits in a later month's file
    stem, own = f"MODIS_BA_GLOBAL_1_{month}_{year}", FIRES[(filed.dt.month == month) & (filed.dt.year == year)]
    with tarfile.open(fileobj=(content := io.BytesIO()), mode="w") as tar:
        for name, data in written(f"{stem}.shp", generated.globfire(own).to_file).items():
            (member := tarfile.TarInfo(name)).size = len(data)
            tar.addfile(member, io.BytesIO(data))
    return zipped({f"{stem}.tar": content.getvalue()})


def elevation(name, west, north, degrees):
    steps = (np.arange(300) + 0.5) * degrees / 300
    heights = generated.elevation_m(west + steps, north - steps)
    return written(name, lambda path: write_raster(path, heights, west, north, degrees / 300))


def gridmet(short, year):
    states, rain = generated.era_interim(BOX, f"{year}-01-01", f"{year}-12-31")
    warm, dry = states["t2m"][::4], (states["t2m"] - states["d2m"])[::4].clip(0, 30)
    name, unit, values = {
        "tmmx": ("air_temperature", "K", warm + 5),
        "tmmn": ("air_temperature", "K", warm - 5),
        "rmax": ("relative_humidity", "Percent", 99 - 2 * dry),
        "rmin": ("relative_humidity", "Percent", 61 - 2 * dry),
        "vpd": ("mean_vapor_pressure_deficit", "kPa", dry * np.exp((warm - 288) / 15) / 10),
        "pr": ("precipitation_amount", "mm", warm.copy(data=1000 * rain["tp"][1::4].values)),
    }[short]
    data = values.assign_attrs(units=unit, long_name=short).rename(time="day", latitude="lat", longitude="lon")
    return bytes(data.to_dataset(name=name).to_netcdf(engine="scipy"))


def density(epoch):
    return written(
        f"gpw_v4_population_density_rev11_{epoch}_30_sec.tif",
        lambda p: generated.write_gpw(p, (-122, 36, -118, 40), epoch),
    )


@cache
def content_of(path):
    """The file at a provider's path, or None."""
    if found := re.fullmatch(r"/globfire/MODIS_BA_GLOBAL_1_([1-9]\d?)_(\d+)\.zip", path):
        return globfire_month(int(found[1]), int(found[2])) if (int(found[2]), int(found[1])) <= (2018, 6) else None
    if path == "/globfire-gwis/GLOBFIRE_burned_area_full_dataset_2002_2023.zip":
        final = generated.globfire(FIRES).query("Type == 'FinalArea'").rename(columns={"IDate": "initialdat"})
        return zipped(written("original_globfire_filtered_2016.shp", final.drop(columns="Type").to_file))
    if path == "/mtbs/burned_area_extent_shapefile/mtbs_perimeter_data.zip":
        final = (
            generated.globfire(FIRES)
            .query("Type == 'FinalArea'")
            .rename(columns={"IDate": "Ig_Date", "Id": "Event_ID"})
        )
        return zipped(written("mtbs_perims_DD.shp", final.assign(Incid_Type="Wildfire").to_file))
    if found := re.fullmatch(r"/srtm/(srtm_(1[23])_(05))\.zip", path):
        return zipped(elevation(f"{found[1]}.tif", 5 * int(found[2]) - 185, 65 - 5 * int(found[3]), 5))
    if found := re.fullmatch(r"/copernicus/(Copernicus_DSM_COG_30_N(3[78])_00_W(12[01])_00_DEM)/\1\.tif", path):
        return elevation("t.tif", -int(found[3]), int(found[2]) + 1, 1)["t.tif"]
    if path == "/copernicus/tileList.txt":
        return "".join(f"Copernicus_DSM_COG_30_N{n}_00_W{w}_00_DEM\r\n" for n in (37, 38) for w in (120, 121)).encode()
    if found := re.fullmatch(r"/gridmet/(\w+)_(\d+)\.nc", path):
        return gridmet(found[1], int(found[2]))
    if found := re.fullmatch(r"/signed/(gpw-v4-population-density-rev11)/\1_(\d+)_30_sec_tif\.zip", path):
        return zipped(density(int(found[2])))
    if found := re.fullmatch(r"/gpw-mirror/gpw_v4_population_density_rev11_(\d+)_30s\.tif", path):
        return next(iter(density(int(found[1])).values()))
    shapes = [shapely.box(*BOX), shapely.box(-119.5, 37, -119, 38.5), shapely.box(10, 10, 11, 11)]
    columns = {
        "/census/cb_2018_us_state_500k.zip": {"STUSPS": ["CA", "NV", "OR"]},
        "/natural-earth/ne_10m_admin_0_countries.zip": {"ADM0_A3": ["FRA", "PRT", "X"], "ISO_A2": ["-99", "PT", "X"]},
        "/natural-earth/ne_10m_admin_1_states_provinces.zip": {"iso_3166_2": ["IT-PG", "IT-TR", "IT-CA"]},
    }.get(path)
    return columns and zipped(written("b.shp", gpd.GeoDataFrame(columns, geometry=shapes, crs=4269).to_file))


def reanalysis(request):
    """What the Climate Data Store makes of a request. Only what was asked for is in it."""
    if "levtype" in request:
        north, west, south, east = map(float, request["area"].split("/"))
        assert (request["grid"], request["levtype"], request["stream"]) == ("0.75/0.75", "sfc", "oper")
        states, rain = generated.era_interim((west, south, east, north), *request["date"].split("/to/"))
        asked = (request["type"], request["time"], request["param"], request["step"])
        data = {
            ("an", "00/06/12/18", "167.128/168.128", "0"): states,
            ("fc", "00/12", "228.128", "12"): rain.isel(time=slice(1, None, 2)),
        }[asked]
        return bytes(data.rename(time="valid_time").to_netcdf(engine="scipy"))
    north, west, south, east = request["area"]
    times = pd.to_datetime(
        [f"{request['year'][0]}-{request['month'][0]}-{d} {t}" for d in request["day"] for t in request["time"]]
    )
    axes = {
        "valid_time": times,
        "latitude": np.arange(north, south - 0.1, -0.25),
        "longitude": np.arange(west, east + 0.1, 0.25),
    }
    shape = [len(axis) for axis in axes.values()]

    def file(**values):
        data = {name: (list(axes), np.full(shape, v, "float32"), {"units": unit}) for name, (v, unit) in values.items()}
        return bytes(xr.Dataset(data, axes).to_netcdf(engine="scipy"))

    return zipped({"instant.nc": file(t2m=(290, "K"), d2m=(280, "K")), "accum.nc": file(tp=(1e-4, "m"))})


class Providers:
    """`faults` is a list of [part of a path, behaviour]; each is used up by the first request that matches it.

    The `elsewhere` server stands for the object stores and login pages that providers redirect to.
    """

    def __init__(self):
        self.faults, self.requests, self.jobs, self.replaced = [], [], {}, {}
        self.licensed, self.most_days, self.polls_until_done, self.lock = True, 1000, 1, threading.Lock()
        self.servers = [ThreadingHTTPServer(("127.0.0.1", 0), Handler) for _ in range(2)]
        self.url, self.elsewhere = (f"http://127.0.0.1:{server.server_port}" for server in self.servers)
        for server in self.servers:
            server.providers, server.handle_error = self, lambda *_: None
            threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()

    def close(self):
        for server in self.servers:
            server.shutdown()
            server.server_close()

    def environment(self):
        urls = {
            f"PUOMM_URL_{name.upper().replace('-', '_')}": f"{self.url}/{name}" for name in (*NAMES, "natural-earth")
        }
        return urls | {"CDSAPI_URL": f"{self.url}/cds", "CDSAPI_KEY": KEY, "EARTHDATA_TOKEN": TOKEN}

    def asked(self, part):
        return [request for request in self.requests if part in request["path"]]


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def reply(self, status, body=b"", headers=None, cut=False):
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        for name, value in ({"Content-Length": len(body)} | (headers or {})).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body[: len(body) // 2] if cut else body)

    def do_GET(self):
        own, address = self.server.providers, urlsplit(self.path)
        path, query = address.path, dict(parse_qsl(address.query))
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        with own.lock:
            own.requests.append({"path": path, "headers": dict(self.headers), "home": self.server is own.servers[0]})
            fault = next((own.faults.pop(i)[1] for i, (part, _) in enumerate(own.faults) if part in path), None)
            if isinstance(fault, tuple):
                return self.reply(*fault)
            if fault == "redirect":
                return self.reply(307, headers={"Location": own.elsewhere + self.path})
            if path.startswith("/cds/"):
                return self.climate_data_store(own, path.removeprefix("/cds"), body)
            if path.startswith("/frap/"):
                return self.arcgis(query)
            if path.startswith("/gpw/"):
                if self.headers.get("Authorization") != f"Bearer {TOKEN}":
                    return self.reply(401)
                return self.reply(
                    303, headers={"Location": f"{own.elsewhere}/signed/{path[5:]}?signature=signed-secret"}
                )
            job = own.jobs.get(path.removeprefix("/objects/"))
            content = job["content"] if job else own.replaced.get(path) or content_of(path)
        if content is None:
            return self.reply(404)
        etag = f'"{hashlib.sha256(content).hexdigest()}"'
        if self.headers.get("If-None-Match") == etag:
            return self.reply(304)
        wanted = re.fullmatch(r"bytes=(\d+)-", self.headers.get("Range", ""))
        if wanted and self.headers.get("If-Range", etag) == etag:
            span = {"ETag": etag, "Content-Range": f"bytes {wanted[1]}-{len(content) - 1}/{len(content)}"}
            return self.reply(206, content[int(wanted[1]) :], span, fault == "cut")
        return self.reply(200, content, {"ETag": etag}, fault == "cut")

    do_POST = do_GET

    def arcgis(self, query):
        if query.get("returnCountOnly"):
            return self.reply(200, {"count": len(FIRES)})
        assert (query["outSR"], query["f"]) == ("4326", "geojson")
        page = generated.globfire(FIRES).tail(len(FIRES)).iloc[int(query["resultOffset"]) :].head(150)
        day = pd.to_datetime(page["IDate"])
        columns = {
            "OBJECTID": page["Id"],
            "YEAR_": day.dt.year,
            "ALARM_DATE": day.astype("datetime64[ms]").astype("int64"),
        }
        return self.reply(200, gpd.GeoDataFrame(columns, geometry=page.geometry).to_json().encode())

    def climate_data_store(self, own, path, body):
        if path.startswith("/catalogue"):
            return self.reply(200, {"messages": []})
        if self.headers.get("PRIVATE-TOKEN") != KEY:
            return self.reply(401, {"title": "Authentication failed"})
        if path.endswith("/account/licences"):
            return self.reply(200, {"licences": [{"id": "cc-by", "revision": 1}]})
        if path.endswith("/execution"):
            request = json.loads(body)["inputs"]
            days = len(request.get("day") or pd.date_range(*request["date"].split("/to/")))
            if not own.licensed or days > own.most_days:
                return self.reply(
                    403, {"title": "cost limits exceeded" if own.licensed else "required licences not accepted"}
                )
            name = f"job-{len(own.jobs)}"
            own.jobs[name] = {"request": request, "polls": 0, "content": reanalysis(request)}
            return self.reply(201, {"links": [{"rel": "monitor", "href": f"{own.url}/cds/retrieve/v1/jobs/{name}"}]})
        if not (found := re.fullmatch(r"/retrieve/v1/jobs/([\w-]+)(/results)?", path)):
            return self.reply(200, {"id": path.rpartition("/")[2]})
        if not (job := own.jobs.get(found[1])):
            return self.reply(404, {"title": "job not found"})
        if found[2]:
            asset = {"href": f"{own.elsewhere}/objects/{found[1]}", "file:size": len(job["content"])}
            return self.reply(200, {"asset": {"value": asset}})
        job["polls"] += 1
        status = "successful" if job["polls"] > own.polls_until_done else "accepted"
        return self.reply(200, {"status": status, "links": [{"rel": "self", "href": f"{own.url}/cds{path}"}]})
