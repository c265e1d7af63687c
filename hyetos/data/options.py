"""The readers' options, which come as Python values or as text from the command line."""

import datetime as dt
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hyetos.data.names import ROLES, role_of
from hyetos.data.units import mm_per_step, require_rain_unit
from hyetos.errors import DataWarning, InputError

UNDERSTOOD = "read_as"


@dataclass
class Options:
    """What the user said about a source, and the notes made while reading it."""

    columns: dict[str, str] = field(default_factory=dict)
    crs: str = ""
    units: str | None = None
    missing: tuple[float, ...] = ()
    dayfirst: bool | None = None
    timezone: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    variable: str | None = None
    select: dict[str, str] = field(default_factory=dict)
    running: bool | str | None = None
    tips: bool | None = None
    period: Any = None
    label: str | None = None
    shift: float = 0.0
    understood: dict[str, str] = field(default_factory=dict)  # for `hyetos check`
    notes: list[str] = field(default_factory=list)
    zones: list[dt.tzinfo] = field(default_factory=list)  # in which times were found to be written

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The reader option decimal must be '.' or ',', not {self.decimal!r}.")

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
            warnings.warn(text, DataWarning, stacklevel=2)

    def mm_per_step(self, units: str, seconds: np.ndarray | None, period: float | None, source: str) -> np.ndarray:
        unit = require_rain_unit(units, source)
        if unit.names_step and not unit.is_total(period) and not self.units:
            self.note(
                f"{source} is in {units}, but its steps have another length, so it was read as a rate. If it holds "
                "the totals of its steps, give the reader option units=mm."
            )
        return mm_per_step(unit, seconds, period, source)

    def record(self, earlier: dict[Any, Any]) -> dict[str, str]:
        """The attributes that keep the notes, and how the source was first understood."""
        notes = "\n".join(dict.fromkeys([*str(earlier.get("notes", "")).splitlines(), *self.notes]))
        lines = "\n".join(f"{topic}: {text}" for topic, text in self.understood.items())
        return {UNDERSTOOD: earlier.get(UNDERSTOOD, lines)} | ({"notes": notes} if notes else {})


def parse_flag(value: Any, option: str) -> bool | None:
    answers = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False, "none": None}
    if str(value).lower() not in answers:
        raise InputError(f"The reader option {option} must be true or false, not {value!r}.")
    return answers[str(value).lower()]


def parse_missing(value: Any) -> tuple[float, ...]:
    if value is None:
        return ()
    try:
        return tuple(map(float, value if isinstance(value, list | tuple) else str(value).split(",")))
    except (TypeError, ValueError) as error:
        raise InputError(f"The reader option missing takes numbers, such as -1,888, not {value!r}.") from error


def parse_pairs(value: Any, option: str, example: str) -> list[tuple[str, str]]:
    pairs: Any = [] if value is None else value.items() if isinstance(value, Mapping) else None
    if isinstance(value, str):
        pairs = [pair.replace("=", ":", 1).split(":", 1) for pair in value.split(",")]
    if pairs is None or any(len(pair) != 2 for pair in pairs):
        raise InputError(f"The reader option {option} must look like {example}, not {value!r}.")
    return [(str(left).strip(), str(right).strip()) for left, right in pairs]


def parse_columns(value: Any) -> dict[str, str]:
    """The column for each role, from a mapping in either direction or from text like "precip:RR,x:E"."""
    pairs = parse_pairs(value, "columns", "precip:RR,station:Code")
    for understood in (lambda name: name if name in ROLES else None, role_of):
        for oriented in (pairs, [pair[::-1] for pair in pairs]):
            columns = {understood(role) or "": column for role, column in oriented}
            if "" not in columns:
                return columns
    raise InputError(f"The reader option columns={value!r} names an unknown role. Choose from: {', '.join(ROLES)}.")
