"""Order links by the numbers of their detector and LED, and find any that is missing."""

import re
from collections.abc import Callable, Collection, Iterable
from itertools import product

from jtod import limits
from jtod.errors import InputError
from jtod.files.reading.options import note

LED = r"(?:led|tx|source|emitter|transmitter|lamp|luminaire)"
DETECTOR = r"(?:pd|rx|detector|photodiode|photodetector|receiver|user)"


def end_columns(names: list[str]) -> list[int]:
    """The columns of the detector and of the LED, if a header names each once. Otherwise none."""
    detectors, leds = (
        [i for i, name in enumerate(names) if re.fullmatch(rf"{end}[ _]?(id|index)?", name, re.I)]
        for end in (DETECTOR, LED)
    )
    return detectors + leds if len(detectors) == len(leds) == 1 else []


def complete(
    links: Collection[tuple[int, int]],
    absence: Callable[[int, int], str],
    also: tuple[Iterable[int], Iterable[int]] = ((), ()),
) -> tuple[list[int], list[int]]:
    """The numbers of the detectors and of the LEDs, if every pair of them is in `links`.

    `also` has further detectors and LEDs that must be there, and `absence` describes a gap.
    """
    detectors, leds = (expected({*also[end], *(link[end] for link in links)}) for end in (0, 1))
    limits.check_shape("the channel", (len(detectors), len(leds)))
    if count := len(detectors) * len(leds) - len(links):
        detector, led = next(link for link in product(detectors, leds) if link not in links)
        raise InputError(
            f"the link from LED {led} to detector {detector} is missing: {absence(detector, led)}"
            + (f" ({count} links are missing in all)" if count > 1 else "")
        )
    note(f"rows: detectors {_listed(detectors)}; columns: LEDs {_listed(leds)}")
    return detectors, leds


def expected(numbers: set[int]) -> list[int]:
    """The numbers that must be present: 1, 2, 4 lacks its 3, but 10, 20, 30 lacks nothing."""
    for first in (min(1, *numbers), min(numbers)):
        if max(numbers) - first + 1 < 2 * len(numbers):
            return list(range(first, max(numbers) + 1))
    return sorted(numbers)


def _listed(numbers: list[int]) -> str:
    gapless = numbers[-1] - numbers[0] + 1 == len(numbers) > 2
    return f"{numbers[0]} to {numbers[-1]}" if gapless else ", ".join(map(str, numbers))
