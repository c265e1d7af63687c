"""Size limits, checked before memory is allocated."""

from hyetos.errors import InputError

MAX_CELLS = 30_000_000
MAX_TARGET_CELLS = 10_000_000
MAX_GAUGES = 100_000
MAX_EXACT_GAUGES = 5_000
MAX_MEMBERS = 10_000
MAX_RESULT_BYTES = 8 * 2**30
MAX_UNPACKED_BYTES = 2 * 2**30


def check_unpacked(size: int, name: str) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{name} holds more than the limit of {MAX_UNPACKED_BYTES // 2**30} GiB, counted unpacked. Split it by "
            "period or by region."
        )


def check_cells(cells: int, what: str, limit: int = MAX_CELLS) -> None:
    if cells > limit:
        raise InputError(
            f"{what} has {cells:,} cells, above the limit of {limit:,}. Crop it or use a coarser resolution."
        )


def check_gauges(gauges: int, limit: int = MAX_GAUGES, user: str = "Hyetos") -> None:
    if gauges > limit:
        raise InputError(f"{gauges:,} gauges is above the limit of {limit:,} for {user}. Split the region.")


def check_result(sites: int, steps: int, members: int) -> None:
    """Refuse a prediction that would not fit in memory."""
    if not 0 <= members <= MAX_MEMBERS:
        raise InputError(f"members must be between 0 and the limit of {MAX_MEMBERS:,}, not {members:,}.")
    summary_maps, bytes_per_value = 8, 4
    size = sites * steps * (members + summary_maps) * bytes_per_value
    if size > MAX_RESULT_BYTES:
        raise InputError(
            f"{steps:,} steps of {sites:,} places with {members:,} members need {size / 2**30:,.0f} GiB, above "
            f"the limit of {MAX_RESULT_BYTES // 2**30} GiB. Ask for fewer members or steps, or use merge, "
            "which holds one step at a time."
        )
