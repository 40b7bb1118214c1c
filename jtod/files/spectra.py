"""Read measured spectra: a column of wavelengths in nanometres, and then a column per colour."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jtod.errors import InputError
from jtod.files import cells, contents, disk, strays
from jtod.files.cells import Options, Row, Sheet
from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.optics import spectra

READER_KEYS = ("variable", "decimal")
_EDGE = 1e-6  # nm, within which a file's spectra fall to zero beyond its ends
_DECIBELS = re.compile(r"(?<![a-zA-Z])dB[mW]?(?![a-zA-Z])")


def read_spectra(
    paths: Sequence[Path], variable: str | None = None, decimal: str | None = None
) -> Array:
    """The colours of all the files, in order, as one table. The rest is as for `read_channel`."""
    mark = None if decimal is None else checks.choice("decimal mark", decimal, (".", ","))
    options, tables = Options(variable, decimal=mark), []
    for path, (found, _) in zip(paths, contents.of_files(paths, options), strict=True):
        with disk.naming(path):
            tables.append(spectra.measured("spectra", _table(found, options)))
    if len(tables) == 1:
        return tables[0]
    edges = [[table[0, 0] - _EDGE, *table[:, 0], table[-1, 0] + _EDGE] for table in tables]
    nm = np.unique(np.concatenate(edges))[1:-1]
    colors = [np.interp(nm, table[:, 0], one, 0, 0) for table in tables for one in table.T[1:]]
    return np.column_stack([nm, *colors])


def _table(found: contents.Contents, options: Options) -> Array:
    name = contents.choose(found, options.variable)
    value = found[name]
    numbers = _numbers(value, options.decimal) if isinstance(value, Sheet) else value
    table = np.atleast_2d(contents.real(numbers, repr(name) if name else "the array"))
    across = table.ndim == 2 and table.shape[1] > len(table) and spectra.are_wavelengths(table[0])
    return table.T if across else table


def _numbers(sheet: Sheet, decimal: str | None) -> Array:
    """The block of samples. A spectrometer writes its settings around it, in any form."""
    rows = [Row(row.line, _trimmed(row.cells)) for row in sheet.rows if any(row.cells)]
    starts = [_start(row.cells) for row in rows]
    sizes = Counter[int]()
    for row, start in zip(rows, starts, strict=True):
        if start is not None:
            sizes[start] += len(row.cells) - start
    if not sizes:
        raise InputError("found no table of a wavelength and each colour's power")
    start = max(sizes, key=sizes.__getitem__)
    first, end = starts.index(start), len(starts) - starts[::-1].index(start)
    _check_header([*sheet.comments[-1:], *rows[:first][-2:]])
    names, rows = rows[first - 1].cells if first else [], rows[first:end]
    written = next(len(row.cells) for row in sheet.rows if row.line == rows[0].line)
    # A column with a name counts even if it is empty.
    width = max(min(len(names), written), *(len(row.cells) for row in rows))
    for row in rows:
        for place, cell in enumerate((row.cells + [""] * width)[start:width], start + 1):
            if not cells.is_number(cell):
                fault = f"{cell[:30]!r} is not a finite number" if cell else "the cell is empty"
                remedy = "write 0 for no light, or delete what is no sample"
                raise InputError(f"line {row.line}, column {place}: {fault}; {remedy}")
    start += strays.counts_up(cells.column(rows, start))  # an index, or a pixel's number
    return cells.numbers(rows, start, decimal, ".," if sheet.delimiter == ";" else ",")


def _trimmed(row: list[str]) -> list[str]:
    return row[: max(i for i, cell in enumerate(row, 1) if cell)]


def _start(row: list[str]) -> int | None:
    """The column at which a row's samples begin, if it has any."""
    start = cells.label_count(row)
    rest = [cell for cell in row[start:] if cell]
    sampled = len(rest) > 1 and cells.is_number(rest[0]) and not all(map(cells.is_label, rest[1:]))
    return start if sampled else None


def _check_header(rows: list[Row]) -> None:
    for row in rows:
        for place, cell in enumerate(row.cells):
            if _DECIBELS.search(cell):
                raise InputError(
                    f"line {row.line} ({cell[:30]!r}): give power per nm, not decibels"
                )
            if place > 1 and place == len(row.cells) - 1 and strays.SUMMARY.fullmatch(cell):
                raise InputError(f"line {row.line}: {cell!r} is no colour; delete that column")
