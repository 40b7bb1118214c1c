"""Find the wavelengths and the curves over them, in the layouts that spectrometers write."""

import re
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from jtod.errors import InputError
from jtod.files.reading import cells, contents, units
from jtod.files.reading.cells import Row, Sheet
from jtod.files.reading.options import Options, note
from jtod.files.reading.table import Table, read_table
from jtod.inputs.checks import Array
from jtod.optics.spectra import are_wavelengths

# "380nm", "Spectral Data 380[nm]", "Le(380nm)" and "12.5%" are numbers. "Peak 630nm" is not.
_WITH_UNIT = re.compile(
    r"(?:spectr\w*(?: data)?[ _]?|\w+\()?([\d.,]+) ?[(\[]?nm[)\]]?|(.*\d) ?%", re.I
)
_WAVELENGTH = re.compile(r"(.*\.)?\W*(wave(?![ _]?number)|lamb?da|λ|wl\b|nm\b)", re.I)
_NOT_WAVELENGTH = re.compile(r"THz|\beV\b|cm ?\^?[-⁻][1¹]|1/cm|(?i:freq|wave ?number)")
_AXIS_UNIT = re.compile(r"(?i:^\W*x.?(axis)?.?units?)|^\D*\b(THz|eV)\b\D*$")
_NANOMETRES_IN = {r"[µμu]m|micro\w+": 1e3, r"Å|Å|A|[aA]ngstr\w+": 0.1, r"m|met(er|re)s?": 1e9}
_OCEAN_NAMES = {"W": "Wavelength", "D": "Dark", "R": "Reference", "S": "Sample", "P": "Processed"}
_SAME_SPECTRUM = 0.15  # of the peak: how far one measurement may differ between two resolutions


class Curve(NamedTuple):
    """One column of values, and whether the user's options include it."""

    name: str
    values: Array
    chosen: bool = True

    @property
    def subject(self) -> str:
        """The name in lower case, without its unit and its struct."""
        return re.sub(r"\s*[(\[].*|^\w+\.(?=[a-z])", "", self.name.lower())

    def is_called(self, name: object) -> bool:
        """Whether the user means this curve by `name`."""
        return isinstance(name, str) and name.lower() in (self.name.lower(), self.subject)


def curves(found: contents.Contents, options: Options) -> tuple[Array, list[Curve]]:
    """The wavelengths in nm, and every other column of a file."""
    variable = options.variable
    captions: list[tuple[int, str]] = []
    columns = _separate_arrays(found, options)
    if not columns:
        names_table = len(found) > 1 or (isinstance(variable, str) and variable in found)
        name = contents.choose(found, variable if names_table else None)
        variable = None if names_table else variable
        columns, captions = _table_columns(found[name], name, options)
    if len(columns[0].values) < 2:
        raise InputError("found no table of a wavelength and each colour's power")
    axis = _wavelength_column(columns)
    axis_units = [text for _, text in captions if _AXIS_UNIT.search(text)]
    nm = _in_nanometres(axis, " ".join([axis.name, *axis_units]))
    others = [one for one in columns if one is not axis and not _follows_from(one, axis, columns)]
    if variable is not None:
        others = [one._replace(chosen=_is_part(one, variable)) for one in others]
        if not any(one.chosen for one in others):
            names = ", ".join(repr(one.name) for one in others[:30])
            raise InputError(f"found no {variable!r}; set variable to one of: {names}")
    texts = [f"line {line} ({text[:30]!r})" for line, text in captions if units.says_decibels(text)]
    texts += [repr(one.name) for one in others if one.chosen and units.says_decibels(one.name)]
    if texts:
        raise InputError(f"{texts[0]}: give power per nm, not decibels")
    rows = _finest_scan(nm, others)
    return nm[rows], [one._replace(values=one.values[rows]) for one in others]


def _is_part(curve: Curve, variable: object) -> bool:
    return curve.is_called(variable) or curve.name.startswith(f"{variable} column ")


def _separate_arrays(found: contents.Contents, options: Options) -> list[Curve]:
    """The columns of a file that has its wavelengths in an array of their own, if it does."""
    arrays = {
        name: contents.real(value, repr(name)).astype(float).squeeze()
        for name, value in found.items()
        if isinstance(value, np.ndarray) and contents.is_numeric(value) and value.size > 1
    }
    vectors = {name: array for name, array in arrays.items() if array.ndim == 1}
    axes = [name for name in vectors if _WAVELENGTH.match(name)]
    axes = axes or [name for name, vector in vectors.items() if are_wavelengths(vector)]
    if not axes or len(arrays) < 2:
        return []
    nm = vectors[axes[0]]
    columns: list[Curve] = []
    for name, array in arrays.items():
        if name != axes[0] and array.ndim <= 2 and len(nm) in array.shape:
            parts = np.atleast_2d(array.T if len(array) == len(nm) else array)
            if len(parts) > 1 and np.array_equal(parts[0], nm):
                return []  # a whole table
            names = [f"{name} column {i + 1}" for i in range(len(parts))]
            columns += map(Curve, names if len(parts) > 1 else [name], parts)
    if not columns:
        return []
    columns = [Curve(axes[0], nm), *columns]
    stacked = np.column_stack([one.values for one in columns])
    values = read_table(stacked, replace(options, columns=None)).values
    return _chosen([one.name for one in columns], values.T, 1, options.columns)


def _table_columns(
    value: contents.Value, name: str, options: Options
) -> tuple[list[Curve], list[tuple[int, str]]]:
    """The curves of one sheet or array, which may run down it or across it, and its captions."""
    if isinstance(value, Sheet) and value.numbers is None:
        rows = [Row(row.line, list(map(_without_unit, row.cells))) for row in value.rows]
        source: Sheet | np.ndarray = replace(value, rows=rows)
        if across := _rows_of_spectra(rows):
            return _row_curves(source, rows, *across, options)
    else:
        numbers = value.numbers if isinstance(value, Sheet) else value
        source = np.atleast_2d(contents.real(numbers, repr(name) if name else "the array"))
        if source.ndim > 2:
            raise InputError(f"spectra must be a table, not of shape {source.shape}")
        if source.shape[1] > len(source) > 0 and are_wavelengths(source[0].astype(float)):
            table = read_table(source, replace(options, lines=None))
            names = [f"line {line}" for line in table.lines]
            return _chosen(names, table.values, 1, options.lines), []
    try:  # the wavelengths and the dark level may lie outside the chosen columns
        table = read_table(source, replace(options, columns=None), series=True)
    except InputError:
        if options.columns is None:
            raise
        table = read_table(source, options, series=True)
    for line, label in table.possible_samples():
        if not label or re.search(r" \d{3}", label):
            table.options.doubt(f"line {line} is left out, but may be a sample with no wavelength")
    _report(table)
    names = table.names
    if {"W", "S", "P"} <= set(names) <= set(_OCEAN_NAMES):
        names = [_OCEAN_NAMES[letter] for letter in names]
    places = zip(names, table.columns, strict=True)
    names = [name or f"column {place}" for name, place in places]
    numbered = np.array_equal(table.values[0], np.arange(len(names)))  # a header from pandas
    values = table.values[int(numbered) :]
    return _chosen(names, values.T, table.start + 1, options.columns), table.captions()


def _chosen(names: list[str], vectors: Array, first: int, places: range | None) -> list[Curve]:
    pairs = enumerate(zip(names, vectors, strict=True), first)
    return [Curve(name, vector, places is None or i in places) for i, (name, vector) in pairs]


def _report(table: Table) -> None:
    if table.other_rows:
        note(f"settings and other text: {len(table.other_rows)} lines")
    replace(table, other_rows=[]).report()


def _without_unit(cell: str) -> str:
    match = cell.endswith(("m", "%", "]", ")")) and _WITH_UNIT.fullmatch(cell)
    return match[1] or match[2] if match else cell


def _rows_of_spectra(rows: list[Row]) -> tuple[range, range] | None:
    """The lines and columns of a table with a row of wavelengths, and then a row per spectrum."""
    width = max((len(row.cells) for row in rows), default=0)
    wide = [row for row in rows if 2 * sum(map(bool, row.cells)) > width]
    for row in wide[:-1] if len(wide) < width else []:
        runs = groupby(enumerate(row.cells, 1), lambda pair: cells.is_number(pair[1]))
        run = max((list(run) for numeric, run in runs if numeric), key=len, default=[])
        if len(run) > len(wide):
            nm = cells.numbers([Row(row.line, [cell for _, cell in run])], 0, None, "")[0]
            aligned = not any(any(other.cells[len(row.cells) :]) for other in wide)
            spans = range(row.line, wide[-1].line + 1), range(run[0][0], run[-1][0] + 1)
            return spans if aligned and are_wavelengths(nm) else None
    return None


def _row_curves(
    sheet: Sheet | np.ndarray, rows: list[Row], lines: range, columns: range, options: Options
) -> tuple[list[Curve], list[tuple[int, str]]]:
    within = replace(options, lines=lines, columns=options.columns or columns)
    table = read_table(sheet, within, series=True)
    _report(table)
    labels = {row.line: row.cells[0] for row in rows if cells.is_label(row.cells[0])}
    curves = [
        Curve(labels.get(line) or f"line {line}", values, line in (options.lines or lines))
        for line, values in zip(table.lines, table.values, strict=True)
    ]
    return curves, table.captions()


def _wavelength_column(columns: list[Curve]) -> Curve:
    """The column that is named as wavelengths, or else the first that is no index."""
    unnamed = [one for one in columns if not _is_index(one.values)]
    named = [one for one in unnamed if _WAVELENGTH.match(one.name)]
    chosen = [one for one in named or unnamed[1:] if one.chosen and are_wavelengths(one.values)]
    # Where each colour has wavelengths of its own, `columns` may choose a later pair.
    first = (named or unnamed or columns)[0]
    return first if first.chosen or not chosen else chosen[0]


def _is_index(values: Array) -> bool:
    return len(values) > 0 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _follows_from(curve: Curve, axis: Curve, columns: list[Curve]) -> bool:
    """Whether a column is an index, the wavelengths again, or a photon's energy or frequency."""
    product = curve.values * axis.values
    reciprocal = product[0] > 0 and np.allclose(product, product[0], rtol=1e-3, atol=0)
    index = curve is columns[0] and _is_index(curve.values)
    return bool(index or reciprocal or np.array_equal(curve.values, axis.values))


def _in_nanometres(axis: Curve, description: str) -> Array:
    if _NOT_WAVELENGTH.search(description) and "nm" not in description:
        raise InputError(
            f"{description[:40]!r} is no wavelength: give nanometres, and power per nanometre"
        )
    for unit, factor in _NANOMETRES_IN.items():
        stated = re.search(rf"(?<![^\W_])({unit})(?![^\W_])", description)
        if stated and not are_wavelengths(axis.values):
            note(f"wavelengths: converted from {stated[0]}")
            return np.round(axis.values * factor, 9)
    return axis.values


def _finest_scan(nm: Array, curves: list[Curve]) -> np.ndarray:
    """The rows to keep. Some meters write one spectrum twice, at 5 nm and at 1 nm."""
    rows = np.arange(len(nm))
    scans = np.split(rows, np.flatnonzero(np.diff(nm) < 0) + 1)
    if len(scans) != 2 or min(map(len, scans)) < 3:
        return rows
    coarse, fine = sorted(scans, key=len)
    for curve in curves:
        expected = np.interp(nm[coarse], nm[fine], curve.values[fine])
        tolerance = _SAME_SPECTRUM * curve.values[fine].max()
        if len(coarse) == len(fine) or np.abs(curve.values[coarse] - expected).max() > tolerance:
            return rows
    note(f"the spectrum is written at two resolutions; took the finer, of {len(fine)} wavelengths")
    return fine
