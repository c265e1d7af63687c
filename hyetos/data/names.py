"""What the usual names of columns and variables mean."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

from hyetos.data.units import LENGTHS, rain_unit

# Within a role, earlier names win.
_NAMES = {
    "station": "station stationid stationsid stationcode stationno stationnumber stn stnid staid gauge gaugeid "
    "gage gageid site siteid id code cod codigo estacion estacao stationname gaugename sitename name point "
    "pointid pixel",
    "time": "time datetime timestamp validtime messdatum obstime zeit hora heure t",
    "date": "date dates datum fecha obsdate",
    "year": "year yr yyyy jahr ano",
    "month": "month mon mo monat mes",
    "day": "day dy dd tag dia",
    "hour": "hour hr hh stunde",
    "minute": "minute",
    "lon": "lon longitude long lng lons nlon longitud geolaenge geogrlaenge laenge lange",
    "lat": "lat latitude lats nlat latitud geobreite geogrbreite breite",
    "x": "x easting east eastings xcoord utmx xutm rechtswert projectionxcoordinate xc rlon",
    "y": "y northing north northings ycoord utmy yutm hochwert projectionycoordinate yc rlat",
    "elevation": "elevation elev altitude alt stationshoehe hoehe hohe altitud elevacion height z dem "
    "surfacealtitude orography orog topography terrain",
    "precip": "precip precipitation rain rainfall prcp rainfallamount precipitationamount rainamount prec pcp "
    "ppt pr rr tp precipitacion precipitacao lluvia chuva pluie pioggia niederschlag neerslag r1 rsk rs rws10 "
    "rfe apcp",
    "units": "units unit",
}
ROLES = tuple(_NAMES)
_MEANINGS = {name: (role, rank) for role, names in _NAMES.items() for rank, name in enumerate(names.split())}
_RAIN_WORD = re.compile(r"precip|(?<![a-z])rain|prcp|niederschlag|lluvia")
_ANCILLARY = re.compile(
    r"error|quality|probab|count|flag|weight|uncertain|attribute|mask|bounds"
    r"|(^|_)(cnt|se|sd|std|err|qc|qi|ind|type|bnds|id|name|days|duration)(_|$)"
)
_ZONE = re.compile(r"(utc|gmt)([+-][\d:]+)?|local|lt|lst|ces?t|mes?z|bst|[ecmp][sd]t|ist|jst")


def words(name: object) -> str:
    """Lower-case words joined by underscores, without accents."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", str(name)) if not unicodedata.combining(c))
    return "_".join(re.findall(r"[^\W_]+", plain.casefold()))


@lru_cache(maxsize=4096)
def split_unit(name: str) -> tuple[str, str]:
    """A name and the unit or time zone that follows it: "Rain (mm)" and "rain_mm" give ("rain", "mm")."""
    if bracket := re.fullmatch(r"(.+?)\s*[(\[](.*)[)\]]\s*", name):
        return words(bracket[1]), bracket[2].strip()
    parts = words(name).split("_")
    for cut in range(1, len(parts)):
        tail = " ".join(parts[cut:])
        if tail in (*LENGTHS, "deg", "dd", "degrees", "masl", "wgs84") or rain_unit(tail) or is_zone(tail):
            return "_".join(parts[:cut]).removesuffix("_in"), tail
    return "_".join(parts), ""


def is_zone(text: str) -> bool:
    return bool(_ZONE.fullmatch(text.lower().replace(" ", "").removesuffix("time")))


def _meaning(name: object) -> tuple[str | None, int]:
    return _MEANINGS.get(split_unit(str(name))[0].replace("_", ""), (None, 0))


def role_of(name: object) -> str | None:
    return _meaning(name)[0]


def with_role[Name](names: Iterable[Name], role: str) -> list[Name]:
    """The names that fit a role, the likeliest first."""
    return sorted((name for name in names if role_of(name) == role), key=lambda name: _meaning(name)[1])


def is_ancillary(name: object) -> bool:
    """Whether a name is that of an error, a count or a flag, and so not of the quantity itself."""
    return bool(_ANCILLARY.search(words(name)))


def is_rain_name(name: object) -> bool:
    return role_of(name) == "precip" or (bool(_RAIN_WORD.search(words(name))) and not is_ancillary(name))


def is_rate_name(name: object) -> bool:
    return bool(re.search(r"rate|intensit|flux", words(name)))


def listing(names: Iterable[object], most: int = 8) -> str:
    shown = [repr(str(name)[:40]) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if len(shown) > most else "")
