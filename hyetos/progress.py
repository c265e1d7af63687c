"""Progress of long work: a bar in a terminal or a notebook, and a line now and then in a log."""

import sys
import time
from collections.abc import Iterable, Iterator, Sized

_SECONDS_BETWEEN_LINES = 60


def can_draw() -> bool:
    """Anywhere else, a bar would leave blank lines."""
    if not (sys.stderr.isatty() or "ipykernel" in sys.modules):
        return False
    from rich.console import Console

    console = Console(stderr=True)
    return console.is_jupyter or console.is_interactive


def track[Item](items: Iterable[Item], description: str, shown: bool, total: int | None = None) -> Iterable[Item]:
    """The items, with their count and the time left on standard error while they are worked through."""
    if not shown:
        return items
    total = len(items) if total is None and isinstance(items, Sized) else total
    return (_with_bar if can_draw() else _with_lines)(items, description, total)


def _state(done: int, total: int | None, seconds: float) -> str:
    """The pace is that of the whole run, since dry steps and wet ones come in spells."""
    if not total or not done:
        return f"{done:,} done" if done else ""
    left = seconds * (total - done) / done
    amount = f"{left / 3600:.1f} h" if left >= 5400 else f"{left / 60:.0f} min" if left >= 90 else f"{left:.0f} s"
    return f"{done:,} of {total:,}, about {amount} left"


def _with_bar[Item](items: Iterable[Item], description: str, total: int | None) -> Iterator[Item]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TextColumn("{task.fields[state]}")
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task, start = bar.add_task(description, total=None if total == 1 else total, state=""), time.monotonic()
        for done, item in enumerate(items, 1):
            yield item
            bar.update(task, completed=done, state=_state(done, total, time.monotonic() - start))


def _with_lines[Item](items: Iterable[Item], description: str, total: int | None) -> Iterator[Item]:
    start = last = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        if (now := time.monotonic()) - last >= _SECONDS_BETWEEN_LINES and done != total:
            print(f"{description}: {_state(done, total, now - start)}", file=sys.stderr, flush=True)
            last = now
