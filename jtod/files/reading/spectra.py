"""Read measured spectra, from plain tables and from the files that spectrometers write."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path

import numpy as np

from jtod.errors import InputError
from jtod.files import disk
from jtod.files.reading import contents, gain_checks, spectrometers
from jtod.files.reading.options import Options, decimal_mark, note, span
from jtod.files.reading.spectrometers import Curve
from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.optics import spectra

Dark = disk.PathLike | float | bool | None

_EDGE = 1e-6  # nm, within which a file's spectra fall to zero beyond its ends
_DARK = re.compile(
    r"(dark|background|bg|baseline|ambient)"
    r"([ _]?(spectrum|counts?|current|level|signal|frame|ref\w*))?"
)
_REFERENCE = re.compile(r"(white[ _])?ref(erence)?([ _]spectrum)?")
_RAW = re.compile(r"sample|scope|raw([ _].*)?")
_PROCESSED = re.compile(r".*(corrected|processed|irradiance).*")
_OTHER_QUANTITY = re.compile(
    r"(photon[ _])?energy|ev|freq(uency)?|wave[ _]?number|pixels?([ _].*)?|index|(.* )?time"
    r"|temp(erature)?|(transmit|reflec)tance|absorbance"
    r"|(.*[ _])?(std(d?ev)?|sd|deviation|sigma|err(or)?|uncertainty|noise)([ _.].*)?"
)


def read_spectra(
    source: disk.PathLike | Sequence[disk.PathLike],
    *,
    variable: str | None = None,
    decimal: str | None = None,
    lines: Sequence[int] | None = None,
    columns: Sequence[int] | None = None,
    dark: Dark | Sequence[Dark] = None,
) -> Array:
    r"""Read the spectra of LEDs, for the `spectra` of a scenario's `color`.

    Settings above and below the table are skipped, as Ocean Optics, Thorlabs and most others write
    them. Of the columns `Sample`, `Dark` and `Reference` (Avantes, Ocean Optics Jaz), the sample is
    the colour. A corrected or irradiance column is used instead, unless `dark` is given. In lines
    with `380nm` or `Spectral Data 380[nm]` (UPRtek, Sekonic), the number is the wavelength, and of
    one spectrum at two resolutions the finer is taken. With a row for each measurement (Konica
    Minolta), each row is a colour, and `lines` chooses among them. In .mat, .npz and HDF5 files the
    wavelengths may be an array of their own, and every other array of that length then gives
    colours. Wavelengths headed µm, Å or m are converted. Columns of pixels, energies, deviations
    and totals are left out.

    A spectrum is interpolated linearly between its samples, and is zero outside them. Noise below
    zero is kept, so that it averages out. A flat baseline that makes up over 2 % of a colour's
    power is a warning, because a dark level would count as light. A file is refused if such a
    baseline is negative, or for decibels, frequencies in place of wavelengths, a missing value or a
    repeated wavelength.

    Args:
        source: A file in any format of `read_channel`, or a list of files, each with its own
            wavelengths.
        variable: The sheet, array or column to take.
        decimal: The decimal mark, "." or ",".
        lines: The first and the last line to read, counted from 1.
        columns: The first and the last column to read, counted from 1. The wavelengths may lie
            outside them.
        dark: What to subtract from each colour: a column's name, True for the column that is named
            as dark, a file with a dark spectrum, or a constant level. False says that there is
            nothing to subtract. A list has one of these for each file.

    Returns:
        An array of shape (wavelengths, 1 + colours): rising wavelengths in nm, and then each
        colour's power per nm in the scale of its file.

    Raises:
        InputError: If a file cannot be read, or clearly holds something else, such as decibels.

    Warns:
        InputWarning: If that is only suspected. The numbers are then read as they are.

    Example:
        >>> import jtod, pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "green.csv")
        ...     _ = path.write_text("nm,Sample,Dark\n500,9,9\n520,58,8\n540,9,9\n")
        ...     jtod.read_spectra(path, dark="Dark").tolist()
        [[500.0, 0.0], [520.0, 50.0], [540.0, 0.0]]
    """
    sources = source if isinstance(source, list | tuple) and source else [source]
    darks = dark if isinstance(dark, list | tuple) else [dark] * len(sources)
    if len(darks) != len(sources):
        raise InputError(f"dark must be one value or one per file ({len(sources)})")
    options = Options(
        variable,
        decimal=decimal_mark(decimal),
        lines=span("lines", lines),
        columns=span("columns", columns),
    )
    tables = []
    for path, its_dark in zip(map(disk.as_path, sources), darks, strict=True):
        note(f"spectra: {path}")
        tables.append(_read(path, replace(options, source=str(path)), its_dark))
    if len(tables) == 1:
        return tables[0]
    edges = [[table[0, 0] - _EDGE, *table[:, 0], table[-1, 0] + _EDGE] for table in tables]
    nm = np.unique(np.concatenate(edges))[1:-1]
    colors = [np.interp(nm, table[:, 0], one, 0, 0) for table in tables for one in table.T[1:]]
    return checks.array("spectra", np.column_stack([nm, *colors]), -np.inf)


def _read(path: Path, options: Options, dark: object) -> Array:
    nm, curves = _curves(path, options)
    with disk.naming(path), np.errstate(all="ignore"):
        level, dark_curve = _dark_level(dark, nm, curves, options)
        colors = _colors([curve for curve in curves if curve is not dark_curve], bool(dark))
        if level.shape[1] not in (1, len(colors)):
            raise InputError(f"the dark file must have one spectrum, or {len(colors)}")
        powers = np.column_stack([color.values for color in colors])
        table = spectra.checked_table("spectra", np.column_stack([nm, powers - level]))
        names = [color.name for color in colors]
        note(f"wavelengths: {len(nm)} from {nm.min():g} to {nm.max():g} nm")
        note(f"colours: {', '.join(names)}")
        if left_out := [c.name for c in curves if c.name not in names and c is not dark_curve]:
            note(f"left out: {', '.join(left_out)}")
        _check_colors(colors, options)
        if dark is False:
            return table
        unused = [c.name for c in curves if _DARK.fullmatch(c.subject) and c.values.any()]
        if dark is None and unused and not _PROCESSED.fullmatch(colors[0].subject):
            options.doubt(
                f"{unused[0]!r} is left out, and is not subtracted: set dark = true to subtract it,"
                " or dark = false if the colours are corrected already"
            )
        for message, certain in spectra.baseline_faults(table, names):
            advice = "set dark to a column, a file or a level to subtract, or to false"
            options.doubt(f"{message}: {advice}", refuse=certain)
        return table


def _curves(path: Path, options: Options) -> tuple[Array, list[Curve]]:
    [(found, _)] = contents.of_files([path], options)
    with disk.naming(path), np.errstate(all="ignore"):
        return spectrometers.curves(found, options)


def _dark_level(
    dark: object, nm: Array, curves: list[Curve], options: Options
) -> tuple[Array, Curve | None]:
    """What to subtract, with a row per wavelength or one row, and the curve that it came from."""
    if dark is None or dark is False:
        return np.zeros((1, 1)), None
    if isinstance(dark, Real) and dark is not True:
        note(f"dark: subtracted {dark}")
        return np.full((1, 1), checks.number("dark", dark, -np.inf)), None
    for curve in curves:
        if _DARK.fullmatch(curve.subject) if dark is True else curve.is_called(dark):
            note(f"dark: subtracted {curve.name}")
            return curve.values[:, None], curve
    if not isinstance(dark, str | os.PathLike) or not os.path.exists(disk.as_path(dark)):
        names = ", ".join(repr(curve.name) for curve in curves[:30])
        raise InputError(f"dark = {dark!r:.80} is no file, and none of the columns {names}")
    plain = Options(decimal=options.decimal, lines=options.lines, source=str(dark))
    dark_nm, dark_curves = _curves(disk.as_path(dark), plain)
    order = np.argsort(dark_nm)
    step = np.abs(np.diff(nm)).max(initial=0)
    if dark_nm.min() > nm.min() + step or dark_nm.max() < nm.max() - step:
        raise InputError(f"{dark} does not cover {nm.min():g} to {nm.max():g} nm")
    note(f"dark: subtracted {dark}")
    levels = [np.interp(nm, dark_nm[order], c.values[order]) for c in _colors(dark_curves, True)]
    return np.column_stack(levels), None


def _colors(curves: list[Curve], want_raw: bool) -> list[Curve]:
    """The chosen curves, without those whose names say that they are no LED's spectrum."""
    chosen = [curve for curve in curves if curve.chosen]
    if not chosen:
        raise InputError("found wavelengths, but no spectrum in the lines and columns to read")

    def has(pattern: re.Pattern[str], among: list[Curve]) -> bool:
        return any(pattern.fullmatch(curve.subject) for curve in among)

    unwanted = [_DARK, _OTHER_QUANTITY, gain_checks.SUMMARY]
    if has(_DARK, curves) or has(_RAW, curves):
        unwanted.append(_REFERENCE)
    if has(_RAW, chosen) and has(_PROCESSED, chosen):  # one measurement, before and after
        unwanted.append(_PROCESSED if want_raw else _RAW)
    colors = [curve for curve in chosen if not any(has(pattern, [curve]) for pattern in unwanted)]
    return colors or chosen


def _check_colors(colors: list[Curve], options: Options) -> None:
    """Warn of a colour that may be a reference lamp, or the sum of the others."""
    total = np.sum([color.values for color in colors], axis=0)
    for color in colors if len(colors) > 1 else []:
        is_sum = len(colors) > 2 and np.allclose(2 * color.values, total, 0, 1e-3 * total.max())
        if is_sum or _REFERENCE.fullmatch(color.subject):
            kind = "the sum of the others" if is_sum else "a reference"
            if not (options.columns or options.lines):
                options.doubt(
                    f"{color.name!r} is read as a colour, but may be {kind}: set columns to"
                    " [first, last] of the colours"
                )
