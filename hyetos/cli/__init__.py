"""The command line: it parses, calls and prints. Heavy imports wait until a command runs."""

import atexit
import gc
import signal
import sys
import warnings
from functools import partial
from typing import Annotated, Any

import typer

from hyetos import __version__
from hyetos.cli.check import check
from hyetos.cli.compare import compare
from hyetos.cli.config import Configured
from hyetos.cli.demo import demo
from hyetos.cli.merge import merge
from hyetos.errors import ConvergenceWarning, DataWarning, InputError
from hyetos.fitting.registry import DEFAULT_MODEL, MODELS
from hyetos.signals import TERMINATING, Stopped, stopping

_OBJECTS_BETWEEN_COLLECTIONS = 100_000

app = typer.Typer(
    help="Rainfall maps with honest uncertainty, from gauges, radar, satellites and terrain.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command()(demo)
for command in (check, merge, compare):
    app.command(cls=Configured)(command)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"hyetos {__version__}")
        raise typer.Exit


@app.callback()
def _begin(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    # Dask and asyncio log a traceback for every connection or task that a failure cuts off.
    import logging

    logging.disable(logging.ERROR)
    context.call_on_close(partial(logging.disable, logging.NOTSET))


@app.command()
def models(name: str = typer.Argument(None, help="Show this model's settings and priors.")) -> None:
    """List the models."""
    if name:
        from inspect import getdoc

        from hyetos.fitting.contracts import model_from

        model = model_from(name)
        typer.echo(f"{model!r}\n\n{getdoc(model)}")
        return
    for key, entry in MODELS.items():
        typer.echo(f"{key:<17}{entry.class_name:<17}{entry.summary}{' (default)' * (key == DEFAULT_MODEL)}")


def _show_once(shown: set[str], message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    """Python's own filter forgets what it has shown whenever a library changes the filters."""
    labels: dict[type, str] = {DataWarning: "Note", ConvergenceWarning: "Warning"}
    if (line := f"{labels.get(category, category.__name__)}: {message}") not in shown:
        shown.add(line)
        print(line, file=sys.stderr)


def _collect_garbage_seldom() -> None:
    """The libraries make a million lasting objects. Searching them as they load, and at the exit, takes a second."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:  # the process is ours
        _collect_garbage_seldom()
    with warnings.catch_warnings():
        warnings.showwarning = partial(_show_once, set())
        try:
            with stopping([signal.SIGINT, *TERMINATING]):
                app(arguments, prog_name="hyetos")
        except Stopped as stop:
            print(f"Stopped by {stop.signal.name}.", *getattr(stop, "__notes__", ()), file=sys.stderr)
            sys.exit(stop.code)
        except (InputError, OSError) as error:
            print(f"Error: {error}", *getattr(error, "__notes__", ()), file=sys.stderr)
            sys.exit(2 if isinstance(error, InputError) else 1)
