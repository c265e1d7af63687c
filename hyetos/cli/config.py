"""Options in a TOML file. They become flags, so that they are read and checked as flags are."""

import datetime
import json
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from typer.core import TyperCommand

from hyetos.errors import InputError

# A flag also overrides the file's other way of saying the same thing.
_RIVALS = ({"workers", "scheduler"}, {"at", "resolution"}, {"draws", "set draws"})
_LARGEST_BYTES = 2**24


class Configured(TyperCommand):
    """A command that takes what its flags leave open from the file of `--config`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = self.make_parser(ctx).parse_args(args=list(args))[0]
        if "config" not in given or "help" in given:
            return super().parse_args(ctx, args)
        path, options = Path(given["config"]).expanduser(), _options_of(self)
        taken = {
            _slot(key, option, value)
            for key, option in options.items()
            if option.name in given
            for value in (given[option.name] if option.multiple else [""])
        }
        taken = taken.union(*(rivals for rivals in _RIVALS if rivals & taken))
        commands = {name: one for name, one in ctx.parent.command.commands.items() if isinstance(one, Configured)}
        flags = []
        for key, value in _chosen(path, str(self.name), commands).items():
            for text in _texts(f"{key} in {path}", options[key], value):
                if _slot(key, options[key], text) not in taken:
                    flags.append(f"--{'no-' * (not value)}{key}" if options[key].is_flag else f"--{key}={text}")
        return super().parse_args(ctx, [*flags, *args])


def _options_of(command: Any) -> dict[str, Any]:
    return {option.opts[0].removeprefix("--"): option for option in command.params if option.name != "config"}


def _slot(key: str, option: Any, text: str) -> str:
    """What a value overrides: for KEY=VALUE options only its own key, and for the others all values."""
    if "=" not in (option.metavar or "") or option.metavar.startswith("["):
        return key
    return f"{key} {text.partition('=')[0] if '=' in text else Path(text).stem}"


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_BYTES + 1)
        if len(content) > _LARGEST_BYTES:
            raise ValueError("it is far too large")
        return tomllib.loads(content.decode("utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path after --config.") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f'{path} is not TOML in UTF-8 ({error}). Write lines such as model = "censored".') from error


def _chosen(path: Path, own: str, commands: dict[str, Any]) -> dict[str, Any]:
    """The top of the file serves every command that has the option, and a command's own table overrides it."""
    top = _read(path)
    tables = {name: top.pop(name) for name in commands if isinstance(top.get(name), dict)}
    known = {name: _options_of(command) for name, command in commands.items()}

    def checked(table: dict[str, Any], allowed: set[str], where: str) -> dict[str, Any]:
        named = {key.replace("_", "-"): value for key, value in table.items()}
        if len(named) < len(table):
            raise InputError(f"{path} gives an option twice{where}, with - and with _. Keep one.")
        if unknown := named.keys() - allowed:
            raise InputError(
                f"{path} has no option {min(unknown)!r}{where}. Choose from: {', '.join(sorted(allowed))}."
            )
        return named

    shared = checked(top, set().union(*known.values()), "")
    tables = {name: checked(table, set(known[name]), f" under [{name}]") for name, table in tables.items()}
    return {key: value for key, value in shared.items() if key in known[own]} | tables.get(own, {})


def _texts(title: str, option: Any, value: Any) -> list[str]:
    """The value as it would be typed, once for each use of the flag."""
    metavar = option.metavar or ""
    if isinstance(value, dict) and "=" in metavar:
        pairs = _flattened(value, metavar.partition("=")[0].count("."))
        as_json = option.name == "settings"
        return [f"{key}={_text(title, item, as_json)}" for key, item in pairs]
    if option.is_flag != isinstance(value, bool):
        raise InputError(f"{title} must be {'true or false' if option.is_flag else metavar}, not {value!r}.")
    if isinstance(value, list) and option.multiple:
        return [_text(title, item) for item in value]
    if isinstance(value, list) and option.name != "time":
        raise InputError(f"{title} takes one value, not a list.")
    return [_text(title, value)]


def _flattened(table: dict[str, Any], depth: int) -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if depth and isinstance(value, dict):
            yield from ((f"{key}.{inner}", item) for inner, item in _flattened(value, depth - 1))
        else:
            yield key, value


def _text(title: str, value: Any, as_json: bool = False) -> str:
    if isinstance(value, bool) or (as_json and isinstance(value, list | dict)):
        return json.dumps(value, default=str)
    if isinstance(value, dict):
        raise InputError(f"{title} cannot be a table. Give it a value, as on the command line.")
    if isinstance(value, list):
        return ",".join(_text(title, item) for item in value)
    if "\0" in (text := value.isoformat() if isinstance(value, datetime.date | datetime.time) else str(value)):
        raise InputError(f"{title} holds a null character. Remove it.")
    return text


def as_toml(context: Any, **settled: Any) -> str:
    """A file for `--config` that repeats the run. `settled` holds the values that the command chose itself."""
    values = context.params | settled
    given = {key: values[option.name] for key, option in _options_of(context.command).items()}
    return "".join(f"{key} = {_toml(value)}\n" for key, value in given.items() if value not in (None, (), []))


def _toml(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, int | float):
        return str(value).lower()
    # A file's name may hold bytes that are no text.
    text = str(value).encode(errors="replace").decode()
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
