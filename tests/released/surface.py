"""The public names and their arguments. To record a release's, run it under that release: python surface.py"""

import inspect
import json

import typer

import hyetos as hy
from hyetos.cli import app

_PACKAGES = ("datasets", "diagnostics", "inference", "spatial")
_METHODS = {
    "Scene": ("sel", "aggregate"),
    "Fit": ("sel", "predict", "save"),
    "model": ("fit", "build", "step_method", "published", "direction_step"),
}


def _arguments(function):
    """Names in order; "*" starts the keyword-only ones, and "=" marks a default."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    return ["*" * (p.kind == p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty) for p in named]


def surface():
    found = {name: getattr(hy, name) for name in hy.__all__ if name not in _PACKAGES}
    for name, owner in list(found.items()):
        methods = _METHODS.get("model" if hasattr(owner, "fit") else name, ())
        found |= {f"{name}.{method}": getattr(owner, method) for method in methods if hasattr(owner, method)}
    for package in _PACKAGES:
        found |= {f"{package}.{name}": getattr(getattr(hy, package), name) for name in getattr(hy, package).__all__}
    arguments = {name: _arguments(function) for name, function in sorted(found.items())}
    for name, command in typer.main.get_command(app).commands.items():
        flags = (flag for option in command.params for flag in (*option.opts, *option.secondary_opts))
        arguments[f"hyetos {name}"] = [f"*{flag}=" for flag in flags]
    return arguments


if __name__ == "__main__":
    print("{\n" + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in surface().items()) + "\n}")
