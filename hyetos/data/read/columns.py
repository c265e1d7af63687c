"""Which column of a table, or variable of a data set, plays which role."""

from collections.abc import Sequence

from hyetos.data.names import ROLES, is_rain_name, is_station_id_name, listing, role_of, split_unit, with_role, words
from hyetos.data.options import Options
from hyetos.errors import InputError

_LAST_RESORT_FOR_RAIN = ("value", "amount", "mm", "p", "r", "obs", "valor", "wert", "datavalue", "data_value")


def _chosen_by_user(names: Sequence[str], source: str, options: Options, strict: bool) -> dict[str, str]:
    roles = {}
    for role, wanted in options.columns.items():
        matches = [name for name in names if name == wanted]
        matches = matches or [name for name in names if words(name) == words(wanted)]
        if matches:
            roles[role] = matches[0]
        elif strict:
            raise InputError(
                f"{source} has no column {wanted!r}, which the reader option columns names. It has {listing(names)}."
            )
    return roles


def find_roles(names: Sequence[str], source: str, options: Options, strict: bool = True) -> dict[str, str]:
    """The name for each role but rain, unless the user chose that. Longitude and latitude win over x and y."""
    roles = _chosen_by_user(names, source, options, strict)
    free = [name for name in names if name not in roles.values()]
    skipped = {"precip", *roles, *(("lon", "lat") if {"x", "y"} & roles.keys() else ())}
    for role in ROLES:
        found = [] if role in skipped else with_role(free, role)
        if len(found) > 1 and role not in ("time", "date") and split_unit(found[0]) == split_unit(found[1]):
            raise InputError(f"{source} has two columns named {found[0].strip()!r}. Remove or rename one.")
        if found:
            roles[role] = min(found, key=lambda name: {"utc": -1, "local": 1}.get(split_unit(name)[1].lower(), 0))
    if "station" not in roles and (ids := [name for name in free if is_station_id_name(name)]):
        roles["station"] = ids[0]
    # A lone "T" is more often a temperature than a time.
    if "time" not in options.columns and words(roles.get("time")) == "t" and {"date", "year"} & roles.keys():
        del roles["time"]
    if "time" in options.columns and "date" not in options.columns and role_of(roles.get("time")) == "date":
        roles.pop("date", None)
    return roles


def coordinate_names(roles: dict[str, str]) -> tuple[str, str, bool] | None:
    """The east and north columns, and whether they are named as degrees."""
    if "lon" in roles and "lat" in roles:
        return roles["lon"], roles["lat"], True
    if "x" in roles and "y" in roles:
        return roles["x"], roles["y"], role_of(roles["x"]) == "lon" and role_of(roles["y"]) == "lat"
    return None


def find_rain(names: Sequence[str], roles: dict[str, str], source: str) -> str | None:
    if "precip" in roles:
        return roles["precip"]
    free = [name for name in names if name not in roles.values()]
    found = with_role(free, "precip") or [name for name in free if is_rain_name(name)]
    found = found or [name for name in free if split_unit(name)[0] in _LAST_RESORT_FOR_RAIN]
    if len(found) > 1:
        raise InputError(
            f"{source} has several candidates for rain: {listing(found)}. Choose one with the reader option "
            f"columns=precip:{found[0]}."
        )
    return found[0] if found else None


def refuse_no_rain(names: Sequence[str], source: str) -> InputError:
    return InputError(
        f"{source} has no column of rain among {listing(names)}. Name one precip, or give the reader option "
        "columns=precip:NAME. A table with a column for each station needs the reader option stations=FILE."
    )


def refuse_no_coordinates(names: Sequence[str], source: str) -> InputError:
    return InputError(
        f"{source} has no pair of coordinates (lon and lat, or x and y) among {listing(names)}. Name them with "
        "the reader option columns=lon:NAME,lat:NAME, or give a table of stations with stations=FILE."
    )
