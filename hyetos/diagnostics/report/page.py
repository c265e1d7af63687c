"""The parts of a page, and their way into HTML. Jinja escapes all text."""

import base64
import io
import warnings
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd

import hyetos
from hyetos.diagnostics.figure import Figure
from hyetos.diagnostics.trust import Finding

REPORT_FORMAT = 1
_DPI = 90
_LARGEST_PNG = 500_000  # bytes; a larger figure becomes a JPEG, which keeps a page under 5 MB

SCORE_NAMES = {
    "rank": "Rank",
    "n": "Readings",
    "missing": "Missing",
    "crps": "CRPS (mm)",
    "crps_diff": "Δ CRPS",
    "crps_diff_se": "se of Δ CRPS",
    "level": "Level",
    "rmse": "RMSE (mm)",
    "rmse_diff": "Δ RMSE",
    "rmse_diff_se": "se of Δ RMSE",
    "mae": "MAE (mm)",
    "bias_percent": "Bias (%)",
    "correlation": "Correlation",
    "kge": "KGE",
    "brier": "Brier",
    "cover90": "90% cover",
    "width90": "90% width (mm)",
}

type Block = dict[str, Any]


class Box(NamedTuple):
    """A conclusion at the top of a page."""

    level: str
    headline: str
    findings: tuple[Finding, ...]
    remark: str = ""


@dataclass
class Page:
    title: str
    boxes: list[Box]
    sections: dict[str, list[Block]] = field(default_factory=dict)

    def render(self) -> str:
        loader = jinja2.PackageLoader(__package__, ".")
        template = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True).get_template("page.html")
        return template.render(page=self, format_version=REPORT_FORMAT)


def text(words: str) -> Block:
    return {"kind": "text", "text": words}


def code(lines: str) -> Block:
    return {"kind": "code", "text": lines}


def facts(rows: list[tuple[str, str]]) -> Block:
    return {"kind": "facts", "rows": rows}


def notes(found: list[str]) -> dict[str, list[Block]]:
    """A section, if there are any."""
    return {"Notes on the inputs": [{"kind": "list", "rows": found}]} if found else {}


def without_notes(rows: list[tuple[str, str]]) -> list[tuple[str, str]]:
    return [row for row in rows if row[0] != "note"]


def folded(blocks: list[Block]) -> Block:
    """The numbers behind a figure, shown on a click."""
    return {"kind": "folded", "blocks": blocks}


def table(frame: pd.DataFrame) -> Block:
    rows = [[str(label), *map(_cell, values)] for label, *values in frame.itertuples()]
    words = [True, *(column.dtype.kind not in "iuf" for _, column in frame.items())]
    return {"kind": "table", "header": [frame.index.name or "", *frame.columns], "rows": rows, "words": words}


def _cell(value: Any) -> str:
    if pd.isna(value):
        return "–"
    if isinstance(value, float | np.floating):
        return f"{value:,.0f}" if abs(float(value)) >= 1000 else f"{value:.3g}"
    return str(value)


def image(figure: Figure, caption: str) -> Block:
    for form, options in (("png", {}), ("jpeg", {"quality": 85})):
        with io.BytesIO() as buffer, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure.savefig(buffer, format=form, dpi=_DPI, bbox_inches="tight", pil_kwargs=options)
            data = buffer.getvalue()
        if len(data) <= _LARGEST_PNG:
            break
    return {"kind": "image", "source": f"data:image/{form};base64,{base64.b64encode(data).decode()}", "text": caption}


def versions() -> tuple[str, str]:
    others = (f"{name} {version(name)}" for name in ("pymc", "arviz", "numpy", "scipy", "numba"))
    return "versions", ", ".join([f"hyetos {hyetos.__version__}", *others])
