"""Progress bars for long work."""

from collections.abc import Iterable

from rich import progress
from rich.console import Console


def track[Item](items: Iterable[Item], description: str, shown: bool, total: int | None = None) -> Iterable[Item]:
    """The items, with a bar on standard error while they are worked through."""
    if not shown:
        return items
    return progress.track(items, description, total=total, console=Console(stderr=True), transient=True)
