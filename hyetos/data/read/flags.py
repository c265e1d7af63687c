"""Quality flags that need no agency's key: those in plain words, and CF's."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

REJECTING = r"(?i:bad|invalid|suspect|rejected|missing|fail(ed)?|erroneous|error|wrong|faulty|doubtful)"
_REJECTING_PHRASE = re.compile(rf"(?!(?i:not?)_)(\w+_)?{REJECTING}(_\w+)?")


def meanings(attrs: dict[Any, Any], key: str = "flag_values") -> dict[float, str]:
    codes, texts = np.ravel(attrs.get(key, ())), str(attrs.get("flag_meanings", "")).split()
    return (
        dict(zip(codes.tolist(), texts, strict=True)) if codes.dtype.kind in "iuf" and codes.size == len(texts) else {}
    )


@dataclass(frozen=True, eq=False)
class Flags:
    """A variable beside the rain, and those of its values, or bits, that void a reading."""

    name: str
    values: xr.Variable
    codes: tuple[float, ...]
    are_bits: bool

    def reject(self, flags: np.ndarray) -> np.ndarray:
        if self.are_bits:
            return np.nan_to_num(flags).astype(np.int64) & np.bitwise_or.reduce(np.array(self.codes, np.int64)) != 0
        return np.isin(flags, self.codes)


def find_flags(data: xr.Dataset, rain: xr.DataArray) -> Flags | None:
    """The first of the rain's ancillary variables that can void a reading (CF 3.5)."""
    for name in str(rain.attrs.get("ancillary_variables", "")).split():
        if name in data.variables and set(data[name].dims) == set(rain.dims):
            attrs = data[name].attrs
            are_bits = "flag_values" not in attrs
            known = meanings(attrs, "flag_masks" if are_bits else "flag_values")
            if codes := tuple(code for code, text in known.items() if _REJECTING_PHRASE.fullmatch(text)):
                return Flags(name, data[name].variable, codes, are_bits)
    return None
