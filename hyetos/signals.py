"""Signals that stop a run, turned into an exception so that it can tidy up."""

import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

TERMINATING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Stopped(SystemExit):
    """Ends the process with the status that a shell gives to one that the signal killed."""

    def __init__(self, number: int) -> None:
        super().__init__(128 + number)
        self.signal = signal.Signals(number)


def _stop(number: int, _: Any) -> None:
    raise Stopped(number)


@contextmanager
def _handled(numbers: Iterable[int], handler: Callable[[int, Any], None]) -> Iterator[None]:
    in_main = threading.current_thread() is threading.main_thread()
    earlier = {number: signal.signal(number, handler) for number in numbers if in_main}
    try:
        yield
    finally:
        for number, previous in earlier.items():
            signal.signal(number, previous)


@contextmanager
def stopping(numbers: Iterable[int] = TERMINATING) -> Iterator[None]:
    """Raise `Stopped` for these signals, unless the program handles or ignores them itself."""
    usual = [number for number in numbers if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler)]
    if not usual or threading.current_thread() is not threading.main_thread():
        yield
        return
    hook = sys.unraisablehook

    def again(lost: Any) -> None:
        # Python drops an exception that falls in a finaliser or a callback.
        if isinstance(lost.exc_value, Stopped):
            threading.Timer(0.05, signal.raise_signal, [lost.exc_value.signal]).start()
        else:
            hook(lost)

    sys.unraisablehook = again
    try:
        with _handled(usual, _stop):
            yield
    finally:
        sys.unraisablehook = hook


@contextmanager
def postponed() -> Iterator[None]:
    """Hold back the signals that would raise an exception, until the block has ended."""
    arrived: list[int] = []
    raising = [number for number in (signal.SIGINT, *TERMINATING) if callable(signal.getsignal(number))]
    try:
        with _handled(raising, lambda number, _: arrived.append(number)):
            yield
    finally:
        if arrived:
            signal.raise_signal(arrived[0])
