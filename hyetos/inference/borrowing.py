"""Numba counts references to each array of a tuple, atomically, at every call. A small step loses a sixth to that."""

from typing import Any

from numba import types
from numba.extending import intrinsic


def _uncounted(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        array.meminfo = array.meminfo.type(None)
        return array._getvalue()  # noqa: SLF001 - the way that Numba's guide to extensions gives
    if isinstance(kind, types.BaseTuple):
        for k, part in enumerate(kind):
            value = builder.insert_value(value, _uncounted(context, builder, part, builder.extract_value(value, k)), k)
    else:
        context.nrt.incref(builder, kind, value)
    return value


@intrinsic
def borrowed(_: Any, kind: Any) -> Any:
    """The same nested tuples of arrays, uncounted. Whoever calls the compiled code must keep the arrays alive."""
    return kind(kind), lambda context, builder, _, values: _uncounted(context, builder, kind, values[0])
