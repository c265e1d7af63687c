"""Progress bars for long work."""

import sys
from collections.abc import Iterable


def track[Item](items: Iterable[Item], description: str, shown: bool, total: int | None = None) -> Iterable[Item]:
    """The items, with a bar on standard error while they are worked through."""
    if not shown or not (sys.stderr.isatty() or "IPython" in sys.modules):
        return items  # a bar that vanishes at the end leaves nothing in a log
    from rich import progress
    from rich.console import Console

    return progress.track(items, description, total=total, console=Console(stderr=True), transient=True)
