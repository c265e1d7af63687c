"""How Hyetos's objects look in Jupyter."""

from collections.abc import Iterable
from html import escape


def html_summary(title: str, rows: Iterable[tuple[str, object]]) -> str:
    left = 'style="text-align:left"'
    cells = "".join(
        f"<tr><th {left}>{escape(label)}</th><td {left}>{escape(str(text))}</td></tr>" for label, text in rows
    )
    return f"<div><strong>{escape(title)}</strong><table>{cells}</table></div>"
