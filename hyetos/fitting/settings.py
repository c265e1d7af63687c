"""Checking a model's settings against their annotations, and writing them as JSON."""

import dataclasses
import json
from functools import cache
from typing import Annotated, Any, get_type_hints

import numpy as np
from pydantic import Field, TypeAdapter, ValidationError

from hyetos.errors import InputError

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Finite = Annotated[float, Field(allow_inf_nan=False)]
Count = Annotated[int, Field(ge=1)]
Neighbours = Annotated[int, Field(ge=1, le=100)]


def added_setting(default: Any) -> Any:
    """A setting that an earlier release lacked. Records leave out its default, and so equal that release's."""
    return dataclasses.field(default=default, metadata={"added": True})


@cache
def _adapters(owner: Any) -> dict[str, TypeAdapter]:
    hints = get_type_hints(owner, include_extras=True)
    return {field.name: TypeAdapter(hints[field.name]) for field in dataclasses.fields(owner)}


def validated(owner: Any, settings: dict[str, Any]) -> dict[str, Any]:
    """The settings in their annotated types, or an error that names the bad one."""
    adapters, checked = _adapters(owner), {}
    for name, value in settings.items():
        if name not in adapters:
            known = f"Its settings are: {', '.join(adapters)}." if adapters else "It has none."
            raise InputError(f"{owner.__name__} has no setting {name!r}. {known}")
        plain = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
        try:
            checked[name] = adapters[name].validate_python(plain)
        except ValidationError as error:
            reasons = dict.fromkeys(problem["msg"].removeprefix("Value error, ") for problem in error.errors())
            raise InputError(f"{owner.__name__} cannot take {name}={value!r}. {'; or: '.join(reasons)}.") from None
    return checked


def parse_value(text: str) -> Any:
    """A setting as typed on the command line: JSON, none, a comma-separated list or plain text."""
    if text.lower() in ("none", "true", "false"):
        return {"none": None, "true": True, "false": False}[text.lower()]
    try:
        return json.loads(text)
    except ValueError:
        return [parse_value(item.strip()) for item in text.split(",") if item.strip()] if "," in text else text
