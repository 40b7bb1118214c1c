"""Rows and columns of numbers that may not be gains: an index, positions, totals.

`lines` is a matrix with one such row or column in each of its rows.
"""

import re
from collections import Counter

import numpy as np

from jtod.files.cells import stem
from jtod.inputs.checks import Array

LED = r"(?:led|tx|source|emitter|transmitter|lamp|luminaire)"
DETECTOR = r"(?:pd|rx|detector|photodiode|photodetector|receiver|user)"
SUMMARY = re.compile(
    r"(grand |sub|row |column )?(total|sum|mean|average|avg)s?([ _](gain|power|of .*|\(.*))?:?",
    re.I,
)
_INDEX = re.compile(
    rf"({LED}|{DETECTOR}|row|col|column|link)?[ _]?(id|idx|index|no\.?|nr\.?|number|#)?"
    r"|unnamed: 0",
    re.I,
)
_QUANTITY = re.compile(
    rf"(({LED}|{DETECTOR}|pos)[ _.]?)?([xyzt]|pos(ition)?|dist(ance)?|height|angle|tilt|azimuth"
    r"|elevation|fov|area|time(stamp)?|delay|wavelength|freq(uency)?|sinr|snr|noise|std|min|max"
    r"|median|norm|lux|illuminance|reali[sz]ation|trial|run)([ _.]?(pos|[cm]?m|deg|n?s|db))?"
    r"( ?[(\[].*)?",
    re.I,
)
_MOST_LEADING = 4


def counts_up(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(cells == [str(n) for n in range(i, i + len(cells))] for i in (0, 1)) and bool(cells)


def is_quantity(name: str) -> bool:
    """Whether the name is that of something other than a gain, such as a position or a time."""
    return bool(_QUANTITY.fullmatch(name))


def named(names: list[str], lines: Array, lead: float) -> list[int]:
    """The lines whose names say that they are something else.

    Beside LED1, LED2, ... an unknown name counts only if the line is their sum, or is everywhere
    `lead` times as large as any of them.
    """
    if len(names) != len(lines):
        return []
    [(series, count)] = Counter(filter(None, map(stem, names))).most_common(1) or [("", 0)]
    member = np.array([count > 1 and stem(name) == series for name in names])

    def stray(name: str, line: Array) -> bool:
        if SUMMARY.fullmatch(name) or is_quantity(name):
            return True
        if name and _INDEX.fullmatch(name):
            return _whole(line) and names.count(name) == 1
        if not member.any():
            return False
        others = lines[member]
        summed = line.any() and np.allclose(line, others.sum(axis=0), rtol=1e-3, atol=0)
        ahead = len(line) > 1 and (line >= lead * others.max(axis=0)).all()
        device = re.search(f"{LED}|{DETECTOR}|light|ref", name, re.I)
        return bool(summed or (ahead and not device) or line.max() > 100 * others.max() > 0)

    found = [i for i, name in enumerate(names) if not member[i] and stray(name, lines[i])]
    return found if len(found) < len(names) else []


def leading(lines: Array, cells: list[list[str]] | None = None) -> int:
    """How many lines at the start look like an index or positions by their values.

    `cells` is how the first lines were written. Without it, any spelling is allowed for.
    """
    if len(lines) < 2:
        return 0
    first, rest = lines[0], lines[1:]
    whole = _whole(first) and (cells is None or all(map(str.isdigit, cells[0])))
    counting = first[0] in (0, 1) and (np.diff(first) == 1).all()
    if len(first) == 1:  # pandas heads a single column with 0
        return int(whole and first[0] == 0 and len(rest) > 1 and not _whole(rest))
    if counting and whole:
        # A tiny matrix of single digits, such as [1 2; 3 4], is taken at its word.
        digits = cells is not None and all(len(cell) == 1 for line in cells[1:] for cell in line)
        if len(first) > 2 + first[0] or not (digits and _whole(rest) and rest.max() < 10):
            return 1
    if whole and first.tolist() == [len(rest), 2] and not _whole(rest):  # the size of the rest
        return 1
    peaks = lines.max(axis=1)
    if counting and len(first) > 2 and 1e-12 < peaks[1:].max() < 1e-3:
        return 1
    if whole and (np.diff(first) > 0).all() and first[0] > 10 * peaks[1:].max() > 0:
        return int(first[0] > 1 and not _whole(rest))
    paired = len(lines) > 2 and whole and _whole(lines[1]) and not _whole(lines[2:])
    if paired and is_grid(first.tolist(), lines[1].tolist()):
        return 2
    for count in range(1, min(len(lines), _MOST_LEADING + 1)):
        head, gains = np.abs(lines[:count]), lines[count:]
        typed = cells is None or not re.search("[eE]", "".join(map("".join, cells[:count])))
        metres = typed and head.max() > 1 and not ((head > 0) & (head < 0.01)).any()
        if metres and peaks[count:].max() < 1e-3 and np.count_nonzero(gains) > 1:
            return count
    return 0


def is_grid(first: list[str] | list[float], second: list[str] | list[float]) -> bool:
    """Whether two columns list pairs, as the ends of links do: each repeats, and no pair does."""
    pairs, sizes = set(zip(first, second, strict=True)), (len(set(first)), len(set(second)))
    return len(pairs) == len(first) > max(3, *sizes) and 2 * len(pairs) > sizes[0] * sizes[1]


def _whole(values: Array) -> bool:
    return bool((values == np.round(values)).all())
