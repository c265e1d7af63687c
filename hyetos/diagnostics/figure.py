"""Figures that need no pyplot, and what all of them share."""

import io
from typing import Any

import matplotlib.figure
import numpy as np

RAIN_COLOURS = "YlGnBu"
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9")  # colour-blind safe


class Figure(matplotlib.figure.Figure):
    """Jupyter shows Matplotlib's own class only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        with io.BytesIO() as buffer:
            self.savefig(buffer, format="png", dpi=80, bbox_inches="tight")
            return buffer.getvalue()


def plain(text: object) -> str:
    """Users' text for Matplotlib, which would read what lies between dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def notice(text: str) -> Figure:
    """A line of text, in place of a figure that has nothing to show."""
    figure = Figure(figsize=(11, 1))
    figure.suptitle(text)
    return figure


def upper_limit(*arrays: np.ndarray) -> float:
    """The top of a colour scale, which a few stray cells must not set."""
    finite = [values[np.isfinite(values)] for values in arrays]
    return max([0.1, *(float(np.quantile(values, 0.9995)) for values in finite if values.size)])


def rain_style(*arrays: np.ndarray) -> dict[str, Any]:
    """One colour scale for amounts, on square roots so that light rain shows."""
    from matplotlib.colors import PowerNorm

    return {"cmap": RAIN_COLOURS, "norm": PowerNorm(0.5, 0, upper_limit(*arrays))}


def date_axis(axes: Any) -> None:
    from matplotlib.dates import ConciseDateFormatter

    axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
    axes.set_xlabel("UTC")


def ratio_axis(axis: Any) -> None:
    """Plain numbers on a log axis, however narrow it is. Call it once the limits are set."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, StrMethodFormatter

    low, high = axis.get_view_interval()
    axis.set_major_locator(
        MaxNLocator(6) if high < 4 * low else LogLocator(subs=(1, 1.5, 2, 3, 5, 7) if high < 30 * low else (1, 2, 5))
    )
    axis.set_major_formatter(StrMethodFormatter("{x:.3g}"))
    axis.set_minor_locator(NullLocator())
