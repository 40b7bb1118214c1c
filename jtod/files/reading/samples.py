"""Read a stack of channel samples: one array, numbered matrices, a long table or a file each."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jtod import limits
from jtod.errors import InputError, InputWarning
from jtod.files import disk
from jtod.files.reading import channel, contents, link_numbers, links, long_table, patterns, units
from jtod.files.reading.cells import Sheet
from jtod.files.reading.options import Options, checked_options, note
from jtod.files.reading.table import read_table
from jtod.inputs import checks, doubts
from jtod.inputs.checks import Array

_MATLAB_INDEX = re.compile(r"[({](\d{1,9})[)}]")
_NUMBER = re.compile(r"(\d{1,18})")
# An option of `read_channel`, where a message advises it or refuses it.
_OPTION = re.compile(
    r"(^|: |\b(?:set|or) )"
    r"(?=(?:variable|transpose|header|row_labels|decimal|scale|lines|columns) (?:=|to|or|must|can))"
)
_FORMS = (
    "samples must have three axes (samples, detectors, LEDs), or be numbered matrices, a table"
    ' headed sample, detector, led, gain, or a file each as in "H_{sample}.csv"'
)


def read_samples(source: disk.PathLike, *, axis: str | None = None, **keys: Any) -> Array:
    """The stack in a file, with the samples first. The scenario checks it against its gains.

    The `keys` are the options of `read_channel`. In a problem file, they and `axis` begin with
    `samples_`.
    """
    if axis is not None:
        checks.choice("samples_axis", axis, ("first", "last"))
    path = disk.as_path(source)
    with _messages_for_samples(), np.errstate(all="ignore"):  # what is not finite is refused
        options = checked_options(**keys)
        if patterns.is_pattern(path):
            stack = _from_pattern(path, replace(options, source=str(path)))
        else:
            stack = _from_file(path, replace(options, source=str(path)), axis)
        with disk.naming(path):
            limits.check_samples(len(stack), stack.shape[1] * stack.shape[2])
            note(f"samples: {len(stack)}")
            return checks.gains("samples", stack.astype(float) * (options.scale or 1))


@contextmanager
def _messages_for_samples() -> Iterator[None]:
    """Give options their names for samples, and warn only once of what many files share."""
    try:
        with warnings.catch_warnings(record=True, action="always", category=InputWarning) as caught:
            yield
    except InputError as error:
        raise InputError(_OPTION.sub(r"\1samples_", str(error))) from error.__cause__
    messages: dict[str, str] = {}
    for warning in caught:
        text = _OPTION.sub(r"\1samples_", str(warning.message))
        messages.setdefault(re.sub(r"\d+", "", text), text)
    doubts.warn(messages.values())


def _from_pattern(pattern: Path, options: Options) -> Array:
    """A file for each sample, or for each link of each sample."""
    names = patterns.placeholders(pattern)
    with disk.naming(pattern):
        if "sample" not in names:
            raise InputError("no such file; a pattern for a file per sample has {sample}")
        files, seen = patterns.find(pattern, {})
    if names != {"sample"}:
        numbers = {one["sample"] for one in seen if "sample" in one}
        samples = _in_order([(number, number) for number in numbers], options)
        matrices = [links.read(pattern, options, sample=number) for number in samples]
        return _stacked(matrices, [f"sample {number}" for number in samples])
    paths = _in_order([(one["sample"], path) for path, one in files], options)
    matrices = []
    for path, (found, _) in zip(paths, contents.of_files(paths, options), strict=True):
        with disk.naming(path):
            name = contents.choose(found, options.variable)
            matrices.append(_matrix(found, name, replace(options, source=str(path))))
    return _stacked(matrices, [str(path) for path in paths])


def _from_file(path: Path, options: Options, axis: str | None) -> np.ndarray:
    [(found, is_matlab)] = contents.of_files([path], options)
    with disk.naming(path):
        series = _series(found)
        name = contents.choose(_candidates(found, series, options.variable), options.variable)
        if name not in found:
            names = _in_order(series[name], options)
            return _stacked([_named_matrix(found, one, options) for one in names], names)
        value = found[name]
        if isinstance(value, Sheet):
            return _from_table(value, options)
        return _from_array(value, repr(name) if name else "the array", is_matlab, axis, options)


def _series(found: contents.Contents) -> dict[str, list[tuple[int, str]]]:
    """The groups of numbered names, each with the number and the name of its members.

    H{1}, H{2} make up "H"; s(1).H, s(2).H make up "s.H"; and arr_0, arr_1 make up "arr_{sample}".
    """
    series: dict[str, list[tuple[int, str]]] = {}
    for name in found:
        indices = list(_MATLAB_INDEX.finditer(name))
        for match in indices or _NUMBER.finditer(name):
            shared = name[: match.start()] + ("" if indices else "{sample}") + name[match.end() :]
            series.setdefault(shared, []).append((int(match[1]), name))
    return {key: names for key, names in series.items() if len(names) > 1 or "{sample}" not in key}


def _candidates(
    found: contents.Contents, series: dict[str, list[tuple[int, str]]], variable: str | None
) -> contents.Contents:
    """What can be the samples. The first member of a series stands for it."""
    firsts = {key: found[min(members)[1]] for key, members in series.items()}
    if variable is not None:
        return {**firsts, **found} if variable in found else firsts | _stacks(found) or found
    numeric = {key: value for key, value in firsts.items() if contents.is_numeric(value)}
    larger = {key: value for key, value in numeric.items() if getattr(value, "size", 2) > 1}
    return _stacks(found) or larger or numeric or found


def _stacks(found: contents.Contents) -> dict[str, contents.Value]:
    return {name: value for name, value in found.items() if getattr(value, "ndim", 0) == 3}


def _in_order(numbered: list[tuple[int, Any]], options: Options) -> list[Any]:
    """The items in order of their numbers, which must differ. A gap is worth a warning."""
    items: dict[int, Any] = {}
    for number, item in sorted(numbered):
        if (other := items.setdefault(number, item)) != item:
            raise InputError(f"{other} and {item} are the same sample; remove one")
    if missing := [number for number in link_numbers.expected(set(items)) if number not in items]:
        options.doubt(f"sample {missing[0]} is missing; the {len(items)} that were found are read")
    return list(items.values())


def _named_matrix(found: contents.Contents, name: str, options: Options) -> Array:
    with disk.naming(name):
        return _matrix(found, name, options)


def _matrix(found: contents.Contents, name: str, options: Options) -> Array:
    """One sample. An array has no header or labels, so its values are not searched for them."""
    value = found[name]
    if isinstance(value, Sheet):
        return channel.gains(found, replace(options, variable=name), matlab=False)
    matrix = np.atleast_2d(contents.real(value, "the sample"))
    if matrix.ndim != 2 or not matrix.size:
        raise InputError(f"a sample must be a matrix, not of shape {matrix.shape}")
    matrix = read_table(matrix, options).values
    return matrix.T if options.transpose else matrix


def _stacked(matrices: list[Array], names: Sequence[str]) -> Array:
    for name, matrix in zip(names, matrices, strict=True):
        if matrix.shape != matrices[0].shape:
            raise InputError(
                f"the samples differ in shape: {names[0]} has {matrices[0].shape}, and {name} has"
                f" {matrix.shape}"
            )
    return np.array(matrices)


def _from_table(sheet: Sheet, options: Options) -> Array:
    table = read_table(sheet, options)
    stack = long_table.stack(table)
    if stack is None:
        raise InputError(f"{_FORMS}; this is another table")
    units.check_scale(table.texts(), stack.max(), options)
    table.report()
    return stack


def _from_array(
    value: np.ndarray | None, what: str, is_matlab: bool, axis: str | None, options: Options
) -> np.ndarray:
    stack = contents.real(value, what)
    if is_matlab and stack.ndim == 2:  # MATLAB drops a last axis of length 1
        stack = stack[..., None]
    if stack.ndim != 3:
        raise InputError(f"{_FORMS}; {what} has the shape {stack.shape}")
    if options.lines or options.columns:
        raise InputError("samples_lines and samples_columns are not for an array with three axes")
    # Only a cube fits the same gains in both ways. NumPy's custom is ours, but MATLAB's is not.
    if axis is None and is_matlab and len(stack) > 1 and len(set(stack.shape)) == 1:
        raise InputError(
            f"in a stack of shape {stack.shape} either end may list the samples:"
            ' set samples_axis = "last", as is usual in MATLAB, or "first"'
        )
    if axis == "last":
        stack = np.moveaxis(stack, -1, 0)
    return stack.swapaxes(1, 2) if options.transpose else stack
