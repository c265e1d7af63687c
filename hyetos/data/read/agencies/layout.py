"""What an agency's description says of its tables, and the tables themselves do not."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import xarray as xr

from hyetos.data.options import Options
from hyetos.data.read.tables.cells import labels, matching
from hyetos.data.read.tables.rain import without_flagged
from hyetos.data.read.tables.table import Table
from hyetos.data.time import intervals, periods


def find_column(table: Table, pattern: str, after: str | None = None) -> str | None:
    """The first column with such a name, looking first behind the column `after`."""
    names = list(table.frame)
    start = names.index(after) if after else 0
    form = re.compile(pattern.replace("_", "[_ ]"), re.I)
    return next((name for name in names[start:] + names[:start] if form.fullmatch(name.strip())), None)


@dataclass(frozen=True)
class Layout:
    """Columns are given as patterns for their names.

    Attributes
    ----------
    columns
        The column for each role. A table has the layout if it has all of them, and all the `marks`.
    marks
        For further columns, a pattern for their first cell.
    codes
        What the patterns among the cells of rain stand for; "" is a missing reading.
    rejected
        For columns of flags, a pattern for those that void a reading.
    zone
        That of the times. One that is no offset, such as "LST", makes the user say it.
    day_starts
        For daily readings, the hours from midnight UTC of their date to their start.
    prepare
        Does what the above cannot say.
    """

    name: str
    columns: dict[str, str]
    marks: dict[str, str] = field(default_factory=dict)
    units: str = ""
    codes: dict[str, str] = field(default_factory=dict)
    rejected: dict[str, str] = field(default_factory=dict)
    zone: str = ""
    day_starts: float | None = None
    prepare: Callable[[Table, Options], tuple[Table, Options]] | None = None

    def fits(self, table: Table, options: Options) -> bool:
        rain = options.columns.get("precip")
        if rain is not None and not re.fullmatch(self.columns["precip"], rain, re.I):
            return False
        if not all(find_column(table, pattern) for pattern in self.columns.values()):
            return False
        marked = ((find_column(table, name), pattern) for name, pattern in self.marks.items())
        return all(name and matching(table.frame[name].iloc[:1], pattern)[0] for name, pattern in marked)

    def applied(self, table: Table, options: Options) -> tuple[Table, Options]:
        """A table and options for the general reader. What the user gave wins."""
        options.understood["layout"] = self.name
        columns = {role: str(find_column(table, pattern)) for role, pattern in self.columns.items()}
        taken = set(options.columns) | {role for role, name in columns.items() if name in options.columns.values()}
        chosen = {role: name for role, name in columns.items() if role not in taken} | options.columns
        rain = columns["precip"]
        said = {rain: self.units, columns.get("time", ""): self.zone}
        table = replace(table, units=table.units | {name: text for name, text in said.items() if text})
        options = replace(options, columns=chosen)
        if self.prepare:
            table, options = self.prepare(table, options)
        for pattern, rejecting in self.rejected.items():
            if flags := find_column(table, pattern, after=rain):
                table = without_flagged(table, rain, matching(table.frame[flags], rejecting), flags, options)
        for pattern, meaning in self.codes.items():
            cells = labels(table.frame[rain])
            cells[matching(cells, pattern)] = meaning
            table = replace(table, frame=table.frame.assign(**{rain: cells}))
        return table, options

    def timed(self, gauges: xr.Dataset, options: Options) -> xr.Dataset:
        """With the intervals of its days. A day that ends on its date is stamped at its end; others keep the date."""
        dates = gauges["time"].values if "time" in gauges.dims else None
        if self.day_starts is None or options.label or options.shift or dates is None or not intervals.are_dates(dates):
            return gauges
        days = intervals.Intervals(dates, dates + periods.span(periods.DAY)).shifted(self.day_starts * periods.HOUR)
        times = days.end if self.day_starts < 0 else dates
        said = {"bounds_seconds": periods.DAY, "time_label": days.label_of(times)}
        return gauges.assign_coords(time=times).assign_coords(days.coords).assign_attrs(said)
