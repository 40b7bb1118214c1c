"""A channel as simulators export it: a file for each link, with its impulse response."""

import dataclasses
import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jtod.errors import InputError
from jtod.files import captions, contents, disk, numbering, sheets, strays
from jtod.files.cells import Options, Sheet, note
from jtod.inputs.checks import Array

_PLACEHOLDER = re.compile(r"\{(led|detector)(?::0?(\d)d?)?\}")
_TIME = re.compile(r"(.*\.)?(t|tau|times?|delays?|index|bins?)([ _]?[npuµm]?s)?( ?[(\[].*)?", re.I)

Numbers = dict[str, int]


class _Series(NamedTuple):
    """What is kept of one vector of a file."""

    total: float
    size: int
    rises: bool
    even: bool


def is_pattern(path: Path) -> bool:
    """Whether `path` stands for a file per link."""
    return bool(re.search(r"\{\w+(:\w*)?\}", str(path))) and not os.path.exists(path)


def read(pattern: Path, options: Options) -> Array:
    """The sum of each link's impulse response, with detectors and LEDs in order of number."""
    with disk.naming(pattern):
        if options.transpose:
            raise InputError("transpose cannot apply: the names say which is the LED")
        paths, shape = _files(pattern)
    files = []
    # A column that counts up is a time here, and the first tap may well be 0.
    reading = dataclasses.replace(options, row_labels=options.row_labels or False)
    for path, (found, _) in zip(paths, contents.of_files(paths, options), strict=True):
        with disk.naming(path):
            files.append(_vectors(found, reading))
    with disk.naming(pattern):
        name = _response(files, options.variable)
        captions.check(name, "the name", options)
    for path, series in zip(paths, files, strict=True):
        with disk.naming(path):
            if name not in series:
                raise InputError(f"found no {name!r}, only {', '.join(map(repr, series))}")
            if not 0 <= (total := series[name].total) < np.inf:
                raise InputError(f"the response must sum to a finite gain of at least 0: {total:g}")
    others = [other for other in files[0] if other != name]
    note(f"gains: the sum of {name or 'the numbers'} in each of {len(paths)} files")
    if others:
        note(f"not summed: {', '.join(others)}")
    return np.reshape([series[name].total for series in files], shape)


def _files(pattern: Path) -> tuple[list[Path], tuple[int, int]]:
    """The file of each link, row by row."""
    if {name for name, _ in _PLACEHOLDER.findall(str(pattern))} != {"led", "detector"}:
        raise InputError("no such file; a pattern for a file per link has {led} and {detector}")
    fixed = next(i for i, part in enumerate(pattern.parts) if _PLACEHOLDER.search(part))
    found: list[tuple[Path, Numbers]] = [(Path(*pattern.parts[:fixed]), {})]
    seen: list[Numbers] = []  # an LED's folder counts even if it is empty
    for depth, part in enumerate(pattern.parts[fixed:], fixed + 1):
        found = [match for path, numbers in found for match in _matches(path, part, numbers)]
        if depth < len(pattern.parts):
            found = [(path, numbers) for path, numbers in found if path.is_dir()]
        seen += [numbers for _, numbers in found]
    if not found:
        raise InputError("no file matches this pattern")
    files: dict[tuple[int, int], Path] = {}
    for path, numbers in found:
        if (other := files.setdefault((numbers["detector"], numbers["led"]), path)) != path:
            raise InputError(f"{other} and {path} are the same link; remove one")

    def absence(detector: int, led: int) -> str:
        numbers, tail = {"detector": detector, "led": led}, str(Path(*pattern.parts[fixed:]))
        return "found no " + _PLACEHOLDER.sub(lambda m: f"{numbers[m[1]]:0{m[2] or 1}}", tail)

    also = [[numbers[end] for numbers in seen if end in numbers] for end in ("detector", "led")]
    detectors, leds = numbering.complete(files, absence, (also[0], also[1]))
    paths = [files[detector, led] for detector in detectors for led in leds]
    return paths, (len(detectors), len(leds))


def _matches(folder: Path, part: str, known: Numbers) -> list[tuple[Path, Numbers]]:
    """The entries of `folder` that fit `part` in any letter case, as they would on Windows."""
    pieces = _PLACEHOLDER.split(part)
    texts, ends, widths = pieces[::3], pieces[1::3], pieces[2::3]
    touching = [i for i in range(1, len(ends)) if not texts[i]]
    if any(not widths[i - 1] and not widths[i] for i in touching):
        raise InputError("two numbers with nothing between them need a width, as in {led:02}")
    digits = [rf"(\d{{{width}}})" if width and touching else r"(\d+)" for width in widths]
    form = "".join(re.escape(text) + d for text, d in zip(texts, [*digits, ""], strict=True))
    matches = []
    for name in sorted(os.listdir(folder)):
        if match := re.fullmatch(form, name, re.I | re.ASCII):
            numbers, pairs = dict(known), list(zip(ends, map(int, match.groups()), strict=True))
            if all(numbers.setdefault(end, number) == number for end, number in pairs):
                matches.append((folder / name, numbers))
    return matches


def _vectors(found: contents.Contents, options: Options) -> dict[str, _Series]:
    """Each vector in a file, and each column of a table, by name."""
    vectors: dict[str, Array] = {}
    for name, value in found.items():
        if len(found) > 1 and not contents.is_numeric(value):
            continue
        names: list[str] = []
        if isinstance(value, Sheet):
            table = sheets.table(value, options)
            sheets.check_captions(value, table)
            first = table.rows[0].cells[table.start :]
            numbered = len(first) > 1 and strays.counts_up(first)
            if options.header is None and len(table.rows) > 2 and numbered:
                raise InputError(
                    f"line {table.rows[0].line} ({', '.join(first)}) may number the columns:"
                    " set header = true to drop it, or header = false to keep it"
                )
            array, names = table.values * value.factor, table.names
            name = name if len(found) > 1 else ""
        else:
            array = contents.real(value, repr(name) if name else "the array").astype(float)
        array = array if array.ndim == 2 else array.squeeze()
        if array.ndim > 2:
            continue
        lines, kind = np.atleast_2d(array), "row"
        # Two numbers on a line may be a delay and a tap, so they are not summed unasked.
        if array.ndim == 2 and (names or len(array) >= array.shape[1] or array.shape[1] == 2):
            lines, kind = array.T, "column"
        if len(set(filter(None, names))) < len(lines) or len(lines) == 1:
            names = [f"{kind} {i}" if len(lines) > 1 else "" for i in range(1, len(lines) + 1)]
        vectors |= {f"{name} {part}".strip(): x for part, x in zip(names, lines, strict=True)}
    return {name: _summary(vector) for name, vector in vectors.items()}


def _summary(vector: Array) -> _Series:
    steps = np.diff(vector)
    even = len(steps) > 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0)
    rises = (steps >= 0).all() and (len(steps) == 0 or 2 * np.count_nonzero(steps) > len(steps))
    return _Series(float(vector.sum()), len(vector), bool(rises), bool(even))


def _response(files: list[dict[str, _Series]], variable: str | None) -> str:
    """The name of the taps. Times are known by their name, or by rising in every file."""
    names = list(dict.fromkeys(name for series in files for name in series))
    across = {name: [series[name] for series in files if name in series] for name in names}
    if variable is not None:
        if variable not in names:
            raise InputError(f"found no {variable!r}; the files hold {', '.join(map(repr, names))}")
        return variable
    long = [name for name in names if any(s.size > 1 for s in across[name])]
    left = [name for name in long or names if not _TIME.fullmatch(name)]
    for is_time in (lambda s: s.rises and (s.even or s.size < 2), lambda s: s.rises):
        taps = [name for name in left if not all(map(is_time, across[name]))]
        left = taps or left
    # Times may be all that is left, beside a gain that is a single number or beside nothing.
    kept = [s for name in left for s in across[name]]
    ramps = all(s.rises and s.even and s.size > 2 for s in kept)
    alone = len(long) == 1 and (len(names) > 1 or len({s.total for s in kept}) == 1)
    if len(left) != 1 or (ramps and alone):
        listed = ", ".join(map(repr, names[:30])) or "(no vector was found)"
        raise InputError(
            f"cannot tell the response from its times; set variable to one of: {listed}"
        )
    return left[0]
