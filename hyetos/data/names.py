"""What the usual names of columns and variables mean."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

from hyetos.data.units import length_unit, rain_unit

# Within a role, earlier names win.
_NAMES = {
    "station": "station stationid stationsid stationcode stationno stationnumber stn stnid staid gauge gaugeid "
    "gage gageid site siteid id code cod codigo estacion estacao stationname gaugename sitename name point "
    "pointid pixel",
    "time": "time datetime timestamp validtime messdatum obstime zeit hora heure t referencetimestamp fechahora "
    "datahora dateheure tid hhmm observationtime yyyymmddhh yyyymmddhhmm aaaammjjhh",
    "date": "date dates datum fecha obsdate observationdate yyyymmdd aaaammjj",
    "year": "year yr yyyy jahr ano yy annee anno",
    "month": "month mon mo monat mes mois mese",
    "day": "day dy dd tag dia jour giorno",
    "doy": "doy dayofyear yearday yday jday julianday julian",
    "dekad": "dekad dek",
    "pentad": "pentad",
    "hour": "hour hr hh stunde",
    "minute": "minute",
    "zone": "timezone tz tzcd utcoffset zeitzone",
    "start": "timestart start starttime startdate begin begindate from validfrom fromdate datefrom von vondatum "
    "frandatumtid",
    "end": "timeend end endtime enddate stop to validto todate dateto until bis bisdatum tilldatumtid",
    "lon": "lon longitude long lng lons nlon longitud geolaenge geogrlaenge laenge lange longitudine xlong",
    "lat": "lat latitude lats nlat latitud geobreite geogrbreite breite latitudine xlat",
    "x": "x easting east eastings xcoord utmx xutm rechtswert projectionxcoordinate xc rlon",
    "y": "y northing north northings ycoord utmy yutm hochwert projectionycoordinate yc rlat",
    "elevation": "elevation elev altitude alt stationshoehe hoehe hohe altitud elevacion height z dem "
    "surfacealtitude orography orog topography terrain alti hojd hght",
    "precip": "precip precipitation rain rainfall prcp rainfallamount precipitationamount rainamount prec pcp "
    "ppt pr rr tp precipitacion precipitacao lluvia chuva pluie pioggia niederschlag neerslag r1 rsk rs rws10 "
    "rfe apcp prectotcorr",
    "units": "units unit",
    "parameter": "parameter param element variable datatype parametername parametro variablename elementname "
    "observedproperty",
}
ROLES = tuple(_NAMES)
_MEANINGS = {name: (role, rank) for role, names in _NAMES.items() for rank, name in enumerate(names.split())}
_RAIN_WORD = re.compile(r"precip|(?<![a-z])rain|prcp|niederschlag|lluvia|nederbord")
_ANCILLARY = re.compile(
    r"error|quality|probab|count|flag|weight|uncertain|attribute|mask|bounds"
    r"|(^|_)(cnt|se|sd|std|err|qc|qi|ind|type|bnds|id|name|days|duration)(_|$)"
)
_ZONE = re.compile(
    r"(utc|gmt|ut)([+-][\d:]+)?|local\w*|lt|l[sd]t|[cew]es?t|mes?z|msk|[bhijk]st|([acemnp]|a[cekw]|nz)[sd]t"
    r"|[cew]at|sast|(ar|br|cl|co|ec|hk|ic|my|np|pe|ph|pk|sg|tr)t|wi(b|ta?)|(africa|america|asia|atlantic|australia"
    r"|europe|indian|pacific|etc|us)/\S+"
)
_WORDS_IN_UNIT = 6
_SCALE = re.compile(r"tenths?|hundredths?|(mm ?)?x ?10+|mm10+|tips|pulses")
_HEMISPHERE = re.compile(r"(deg\w* )?([nsewo]|north|south|east|west|oeste|ouest|su[rdl])")
_AFTER_UNIT = re.compile(r"(_(tot|totals?|sum|daily|hourly|monthly|obs|raw|acc|accum|cum|cumulative))+$")
_STATION_WORD = re.compile(r"stat[ci]on|estac|stazion|ga+u?ge|site|poste|wmo|indicativo")
_ID_WORD = re.compile(r"(^|_)(id|no|nr|num|abbr|cd|indicativo)(_|$)|id$|cod[ei]|number|nummer|numero")


def words(name: object) -> str:
    """Lower-case words joined by underscores, without accents."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", str(name)) if not unicodedata.combining(c))
    return "_".join(re.findall(r"[^\W_]+", plain.casefold()))


def _spaced(name: str) -> str:
    return re.sub(r"(?<=[a-z]{3})(?=[A-Z])", "_", name)


@lru_cache(maxsize=4096)
def subject_of(name: str, aspect: str) -> str | None:
    """What a name tells an aspect of: "precip" for "precip_units", "" for "units", and None without the aspect."""
    subject, found = re.subn(rf"(^|_)({aspect})(?=_|$)", "", words(_spaced(name)))
    return subject.strip("_") if found else None


@lru_cache(maxsize=4096)
def split_unit(name: str) -> tuple[str, str]:
    """A name and the unit or time zone that follows it: "Rain (mm)" and "rain_mm" give ("rain", "mm")."""
    name = re.sub(r"\s*\(LGR S/N.*\)", "", name)  # HOBO loggers add their serial number
    if found := re.fullmatch(r"(?i)(.+?)\s*[(\[](.*)[)\]]\s*:?|(.+?)[ ,_]+((?:utc|gmt) ?[+-][\d:]+)\s*", name):
        return words(found[1] or found[3]), (found[2] or found[4] or "").strip()
    spaced = _spaced(re.sub(r"(?<!\d)0[.,](?=\d)", "0dot", name))
    if found := re.fullmatch(r"(local|utc|gmt)_(time|date_?time|timestamp)", words(spaced)):
        return found[2], found[1]
    for parts in (words(spaced).split("_"), _AFTER_UNIT.sub("", words(spaced)).split("_")):
        for cut in range(max(1, len(parts) - _WORDS_IN_UNIT), len(parts)):
            tail = " ".join(parts[cut:]).replace("0dot", "0.")
            is_side = parts[0].startswith(("lon", "lat")) and _HEMISPHERE.fullmatch(tail)
            # A whole number before a unit is a part of the name, as in rain_5m.
            is_unit = not re.match("[1-9]", tail) and (length_unit(tail) or rain_unit(tail))
            if is_side or is_unit or tail in ("deg", "dd", "degrees", "wgs84") or is_scale(tail) or is_zone(tail):
                return "_".join(parts[:cut]).removesuffix("_in"), tail
    return words(name), ""


def is_scale(text: str) -> bool:
    """Whether the text scales a quantity, but leaves open in which unit or which way."""
    return bool(_SCALE.fullmatch(text.lower()))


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


def is_id_name(name: object) -> bool:
    return bool(_ID_WORD.search(words(name)))


def is_station_id_name(name: object) -> bool:
    """Whether a name is put together from "station" and "number", in some language and order."""
    return is_id_name(name) and bool(_STATION_WORD.search(words(name)))


def is_rate_name(name: object) -> bool:
    return bool(re.search(r"rate|intensit|flux", words(name)))


def listing(names: Iterable[object], most: int = 8) -> str:
    shown = [repr(str(name)[:40]) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if len(shown) > most else "")
