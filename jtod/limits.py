"""Size limits, set well above real use. Each is checked before the memory is asked for."""

from jtod.errors import InputError

FILE_BYTES = 100_000_000  # as stored, and again once unpacked
MATRIX_SIDE = 2048  # detectors or emitters, colours included
ROOM_PATCHES = 10_000
FLOOR_POINTS = 40_000  # of a grid of illuminance, or of a map
PROBLEM_BYTES = 4_000_000_000  # the estimated memory of one convex problem or Newton system
STARTS = 10_000
SWEEP_POINTS = 1_000_000


def check_shape(what: str, shape: tuple[int, ...]) -> None:
    """Refuse a matrix with a side past the limit."""
    if max(shape, default=0) > MATRIX_SIDE:
        size = " x ".join(map(str, shape))
        raise InputError(f"{what} is {size}; the limit is {MATRIX_SIDE} rows or columns")


def check_memory(what: str, estimate: float, remedy: str) -> None:
    """Refuse a problem whose estimated memory, in bytes, is past the limit."""
    if estimate > PROBLEM_BYTES:
        sizes = f"about {estimate / 1e9:.3g} GB; the limit is {PROBLEM_BYTES / 1e9:g} GB"
        raise InputError(f"{what} would need {sizes}: {remedy}")
