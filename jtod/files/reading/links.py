"""A channel as simulators export it: a file for each link, with its impulse response."""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jtod.errors import InputError
from jtod.files import disk
from jtod.files.reading import contents, gain_checks, link_numbers, patterns, units
from jtod.files.reading.cells import Sheet, counts_up
from jtod.files.reading.options import Options, note
from jtod.files.reading.table import Table, read_table
from jtod.inputs.checks import Array

_TIME = re.compile(r"(.*\.)?(t|tau|times?|delays?|index|bins?)([ _]?[npuµm]?s)?( ?[(\[].*)?", re.I)
_FREQUENCY = re.compile(
    r"(.*\.)?(f|freq\w*|(f_)?[kMG]?Hz)( ?[(\[].*)?|.*[(\[](f|[kMG]?Hz)[)\]].*", re.I
)
_LONGEST_DELAY = 1e-3  # times below this are in seconds, and not in ns or samples


class _Series(NamedTuple):
    """What is kept of one vector of a file, so that many long files fit in memory."""

    total: float
    largest: float
    size: int
    rises: bool
    even: bool  # whether its steps are equal


def read(pattern: Path, options: Options, sample: int | None = None) -> Array:
    """The sum of each link's impulse response, with detectors and LEDs in order of number.

    `sample` is the number that stands for {sample} in the pattern.
    """
    with disk.naming(pattern):
        if options.transpose:
            raise InputError("transpose cannot apply: the names say which is the LED")
        paths, shape = _files(pattern, {} if sample is None else {"sample": sample})
    files = []
    captions: dict[str, str] = {}  # each text once, with its first place
    for path, (found, _) in zip(paths, contents.of_files(paths, options), strict=True):
        with disk.naming(path):
            vectors, texts = _vectors(found, replace(options, source=str(path)))
        files.append(vectors)
        for line, text in texts:
            captions.setdefault(text, f"line {line} of {path.name}")
    with disk.naming(pattern):
        name = _response(files, options.variable)
    for path, series in zip(paths, files, strict=True):
        with disk.naming(path):
            if name not in series:
                raise InputError(
                    f"found no {name!r}, only {', '.join(map(repr, series))}; write 0 in it if no"
                    " light arrives"
                )
            if not 0 <= (total := series[name].total) < np.inf:
                raise InputError(f"the response must sum to a finite gain of at least 0: {total:g}")
    with disk.naming(pattern):
        _check_taps(files, name, captions, replace(options, source=str(pattern)))
    others = [other for other in files[0] if other != name]
    note(f"gains: the sum of {name or 'the numbers'} in each of {len(paths)} files")
    if others:
        note(f"not summed: {', '.join(others)}")
    return np.reshape([series[name].total for series in files], shape)


def _files(pattern: Path, known: patterns.Numbers) -> tuple[list[Path], tuple[int, int]]:
    """The file of each link, row by row."""
    ends = patterns.placeholders(pattern) - known.keys()
    if not ends or "sample" in ends:
        raise InputError("no such file; a pattern for a file per link has {led} and {detector}")
    only_one = {end: 1 for end in ("led", "detector") if end not in ends}
    found, seen = patterns.find(pattern, known | only_one)
    files: dict[tuple[int, int], Path] = {}
    for path, numbers in found:
        if (other := files.setdefault((numbers["detector"], numbers["led"]), path)) != path:
            raise InputError(f"{other} and {path} are the same link; remove one")

    def absence(detector: int, led: int) -> str:
        numbers = {"detector": detector, "led": led, **known}
        name = str(Path(*patterns.split(pattern)[1]))
        return "found no " + patterns.PLACEHOLDER.sub(
            lambda m: f"{numbers[m[1]]:0{m[2] or 1}}", name
        )

    # An LED's folder counts even if it is empty.
    also = [[numbers[end] for numbers in seen if end in numbers] for end in ("detector", "led")]
    detectors, leds = link_numbers.complete(files, absence, (also[0], also[1]))
    paths = [files[detector, led] for detector in detectors for led in leds]
    return paths, (len(detectors), len(leds))


def _vectors(
    found: contents.Contents, options: Options
) -> tuple[dict[str, _Series], list[tuple[int, str]]]:
    """Each vector in a file and each column of a table, by name, and the file's captions."""
    vectors: dict[str, Array] = {}
    captions = []
    for name, value in found.items():
        if len(found) > 1 and not contents.is_numeric(value):
            continue
        if isinstance(value, Sheet):
            name = name if len(found) > 1 else ""
        else:
            value = contents.real(value, repr(name) if name else "the array")
            value = value if value.ndim == 2 else value.squeeze()
            if value.ndim > 2:
                continue
            if value.size <= 1 or value.ndim < 2:
                value = value.reshape(-1, 1)
            if value.size <= 1:  # a setting, or a link without rays
                vectors[name] = value.ravel().astype(float)
                continue
        table = read_table(value, options, series=True)
        _check_rows(table)
        captions += table.captions()
        names, (height, width) = table.names, table.values.shape
        # Two numbers on a line may be a delay and a tap, so they are not summed unasked.
        by_column = any(names) or height >= width or width == 2
        parts = table.values.T if by_column else table.values
        if len(parts) == 1 and not _TIME.fullmatch(names[0]):
            captions += [(table.header.line, names[0])] if table.header else []
            names = [""]
        elif len(set(filter(None, names))) < len(parts):
            names = [f"{'column' if by_column else 'row'} {i + 1}" for i in range(len(parts))]
        vectors |= {f"{name} {part}".strip(): x for part, x in zip(names, parts, strict=True)}
    return {name: _summary(vector) for name, vector in vectors.items()}, captions


def _check_rows(table: Table) -> None:
    first = table.rows[0].cells[table.start :] if len(table.rows) > 2 else []
    if table.options.header is None and len(first) > 1 and counts_up(first):
        raise InputError(
            f"line {table.lines[0]} ({', '.join(first)}) may number the columns:"
            " set header = true to drop it, or header = false to keep it"
        )
    if table.options.lines is None:
        gain_checks.check_one_block(table)
        for line, label in table.possible_samples():
            table.options.doubt(
                f"line {line} ({label[:30]!r}) is left out, but may be a sample: correct it, or"
                f" set lines = [{table.lines[0]}, {table.lines[-1]}]"
            )
        for line, label in zip(table.lines, table.labels, strict=True):
            if len(table.lines) > 1 and gain_checks.SUMMARY.fullmatch(label):
                raise InputError(f"line {line} ({label!r}) is no tap: set lines to leave it out")


def _check_taps(
    files: list[dict[str, _Series]], name: str, captions: dict[str, str], options: Options
) -> None:
    """Look for signs that the sum of the vectors called `name` is not the gain."""
    vectors = {key: series for key, series in files[0].items() if series.size > 1}
    times = [series for key, series in vectors.items() if _TIME.fullmatch(key)]
    frequencies = [key for key in vectors if _FREQUENCY.fullmatch(key)]
    if name in frequencies or (frequencies and not times):
        raise InputError(
            f"{frequencies[0]!r} shows a frequency response, whose sum is no gain: give impulse"
            " responses, or set lines to the one line at 0 Hz"
        )
    largest = max(series[name].largest for series in files)
    texts = [("the name", name), *((place, text) for text, place in captions.items())]
    units.check_scale(texts, largest, options)
    axes = [series for key, series in vectors.items() if key != name and series.rises]
    in_seconds = any(0 < series.largest < _LONGEST_DELAY for series in axes)
    if in_seconds and largest > 1 and options.scale is None:
        options.doubt(
            f"the times are in seconds and the response reaches {largest:g}, so it may be per"
            " second: set scale to the time step, or to 1 if these are taps"
        )


def _summary(vector: Array) -> _Series:
    steps = np.diff(vector)
    even = len(steps) > 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0)
    rises = (steps >= 0).all() and (len(steps) == 0 or 2 * np.count_nonzero(steps) > len(steps))
    largest = float(vector.max(initial=0))
    return _Series(float(vector.sum()), largest, len(vector), bool(rises), bool(even))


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
        if not left or names == [""]:
            raise InputError(
                "found only what look like times, and no response; if they are taps, set variable"
                f" = {(names or [''])[0]!r} to sum them"
            )
        listed = ", ".join(map(repr, names[:30]))
        raise InputError(
            f"cannot tell the response from its times; set variable to one of: {listed}"
        )
    return left[0]
