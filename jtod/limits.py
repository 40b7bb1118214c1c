"""Size limits, set well above real use. Each is checked before the memory is allocated.

They turn a mistyped size or a damaged file into a clear error, where it would exhaust the memory.
"""

from jtod.errors import InputError

FILE_BYTES = 100_000_000  # as stored, and again once unpacked; holds the largest matrix as text
MATRIX_SIDE = 2048  # detectors or emitters, colours included; such a matrix takes 34 MB
ROOM_PATCHES = 10_000  # a matrix of the light between all pairs of them takes 800 MB
FLOOR_POINTS = 40_000  # of a grid of illuminance, or of a map: 200 x 200
PROBLEM_BYTES = 4_000_000_000  # of one convex problem or Newton system, so that a laptop holds it
SAMPLES = 100_000  # of a channel; a few thousand settle a mean or a tail to about 1 %
SAMPLE_ENTRIES = 20_000_000  # of one array over all the samples, which then takes 160 MB
STARTS = 10_000  # the default search takes some tens of starts
SWEEP_POINTS = 1_000_000  # a sweep holds all of its points and rows in memory


class TooLarge(InputError):
    """A problem would not fit in memory."""


def check_shape(what: str, shape: tuple[int, ...]) -> None:
    """Raise `InputError` if a side of the matrix named `what` exceeds `MATRIX_SIDE`."""
    if max(shape, default=0) > MATRIX_SIDE:
        size = " x ".join(map(str, shape))
        raise InputError(f"{what} is {size}; the limit is {MATRIX_SIDE} rows or columns")


def check_samples(count: int, entries_each: int) -> None:
    """Raise `InputError` if there are too many samples for arrays with this many entries each."""
    most = min(SAMPLES, SAMPLE_ENTRIES // max(entries_each, 1))
    if count > most:
        raise InputError(
            f"there are {count} samples; the limit for a channel of this size is {most}"
        )


def check_memory(what: str, estimate: float, remedy: str) -> None:
    """Raise `TooLarge`, with `remedy` as advice, if `estimate` bytes exceed `PROBLEM_BYTES`."""
    if estimate > PROBLEM_BYTES:
        sizes = f"about {estimate / 1e9:.3g} GB; the limit is {PROBLEM_BYTES / 1e9:g} GB"
        raise TooLarge(f"{what} would need {sizes}: {remedy}")
