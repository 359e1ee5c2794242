"""The fire catalogues that need no column settings. Names match in any letter case."""

from dataclasses import dataclass

from pipeline.io.tables import Table

PRESCRIBED = "prescribed burn"
NOT_FINAL = "not a final area"
MODIS_SINUSOIDAL = "+proj=sinu +R=6371007.181 +units=m"


@dataclass(frozen=True)
class Exclusion:
    """Rows whose value in one of the columns matches the pattern, in lower case, are left out."""

    columns: tuple[str, ...]
    pattern: str
    reason: str


@dataclass(frozen=True)
class Layout:
    """A layer has this layout when it has one of `dates`, and one column from each group of `marks`.

    Columns are listed in order of preference, with the forms that a shapefile's ten letters cut them to.
    """

    name: str
    dates: tuple[str, ...]
    marks: tuple[tuple[str, ...], ...]
    ids: tuple[str, ...] = ("fire_id", "event_id", "id", "fod_id", "objectid", "fid")
    names: tuple[str, ...] = ("fire_name", "incidentname", "incidentna", "incident", "incid_name", "name")
    years: tuple[str, ...] = ()
    exclusions: tuple[Exclusion, ...] = ()
    size: tuple[str, str] | None = None  # column and unit, for records that are points
    crs: str | None = None
    # Events cut from satellite pixels: the same pixel on another date is another event, by their definition.
    pixel_events: bool = False
    # One row for each day's new ground, all with the fire's id and start.
    daily_rows: bool = False
    # The date is when the perimeter was drawn, which is the start only for a fire's first perimeter.
    mapping_dates: bool = False

    def fits(self, table: Table) -> bool:
        return all(table.find(*group) for group in (self.dates, *self.marks))


_GLOBFIRE_DATES = ("idate", "initialdate", "initialdat")
_NIFC_CATEGORY = ("poly_featurecategory", "featurecategory", "featurecat", "poly_featu", "feature_ca")
_NIFC_NAMES = ("poly_incidentname", "poly_incid", "incidentname", "incidentna", "incident")
_NIFC_EXCLUSIONS = (
    Exclusion(("attr_incidenttypecategory", "irwin_incidenttypecategory", "incidenttypecategory"), "rx", PRESCRIBED),
    Exclusion(_NIFC_CATEGORY, "prescribed.*", PRESCRIBED),
)

LAYOUTS = (
    Layout(
        "GlobFire",
        _GLOBFIRE_DATES,
        (("id", "_uid_", "fdate", "finaldate"),),
        ids=("id", "_uid_"),
        exclusions=(Exclusion(("type",), "activearea", NOT_FINAL),),
        pixel_events=True,
    ),
    Layout(
        "CAL FIRE FRAP",
        ("alarm_date",),
        (("year_", "year", "fire_name", "gis_acres"),),
        ids=("objectid", "inc_num"),
        years=("year_", "year"),
    ),
    Layout(
        "CAL FIRE FRAP prescribed burns",
        ("start_date",),
        (("treatment_id", "treatment_name", "treatment_"), ("treated_ac", "treatment_type")),
        ids=("treatment_id", "objectid"),
        exclusions=(Exclusion(("start_date",), ".*", PRESCRIBED),),
    ),
    Layout(
        "MTBS",
        ("ig_date",),
        (("event_id",), ("incid_type", "burnbndac")),
        ids=("event_id",),
        exclusions=(Exclusion(("incid_type",), "prescribed.*|rx", PRESCRIBED),),
        size=("burnbndac", "acre"),
    ),
    Layout(
        "NIFC WFIGS",
        ("attr_firediscoverydatetime", "irwin_firediscoverydatetime", "firediscoverydatetime"),
        (_NIFC_NAMES,),
        ids=("attr_uniquefireidentifier", "irwin_uniquefireidentifier", "uniquefireidentifier", "objectid"),
        names=_NIFC_NAMES,
        exclusions=_NIFC_EXCLUSIONS,
        size=("incidentsize", "acre"),
    ),
    Layout(
        "NIFC perimeters",
        ("polygondatetime", "polygondat", "createdate", "datecurrent", "datecurren", "date_cur"),
        (_NIFC_NAMES, _NIFC_CATEGORY),
        ids=("irwinid", "unqe_fire_id", "objectid"),
        names=_NIFC_NAMES,
        years=("fire_year",),
        exclusions=_NIFC_EXCLUSIONS,
        mapping_dates=True,
    ),
    Layout(
        "NIFC GeoMAC",
        ("perimeterdatetime", "perimeterd", "perdattime", "date_"),
        (("incidentname", "incidentna", "firename", "fire_name"), ("fireyear", "year_", "fire_num")),
        ids=("uniquefireidentifier", "uniquefire", "fire_num"),
        names=("incidentname", "incidentna", "firename", "fire_name"),
        years=("fireyear", "year_"),
        mapping_dates=True,
    ),
    Layout(
        "FIRED",
        ("ignition_date", "ig_date"),
        (("id",), ("total_pixels", "tot_pix", "tot_ar_km2", "total_area_km2")),
        ids=("id",),
        crs=MODIS_SINUSOIDAL,
        pixel_events=True,
        daily_rows=True,
    ),
    Layout(
        "Global Fire Atlas",
        ("start_date",),
        (("fire_id",), ("start_doy", "tile_id", "fire_line")),
        size=("size", "km2"),
        crs=MODIS_SINUSOIDAL,
        pixel_events=True,
    ),
    Layout("FPA-FOD", ("discovery_date",), (("fire_size",), ("fire_size_class", "fod_id")), size=("fire_size", "acre")),
)
OTHER = Layout("not a known layout", (), ())


def recognise(table: Table) -> Layout:
    return next((layout for layout in LAYOUTS if layout.fits(table)), OTHER)
