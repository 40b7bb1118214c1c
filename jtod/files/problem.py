"""Problem files: TOML that describes one scenario."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from jtod.errors import InputError
from jtod.files import disk, spectra, windows_paths
from jtod.files.channel import is_pasted, read_channel
from jtod.inputs import checks
from jtod.model.scenario import Scenario

_READER_KEYS = (
    "variable",
    "transpose",
    "header",
    "row_labels",
    "decimal",
    "scale",
    "lines",
    "columns",
)
_SECTIONS = {
    "": ("link", "streams", "room", "constraints", "color"),
    "channel": ("gains", "crosstalk", "responsivity", "uncertainty", *_READER_KEYS),
    "signal": ("pam_order", "snr_gap"),
    "noise": ("thermal_variance", "shot_factor"),
    "lighting": ("total_power", "dimming", "color_ratio", "led_peak", "offset", "led_floor"),
    "goal": ("minimize", "maximize", "weights", "mse_target"),
}
_HOME = {key: section for section, keys in _SECTIONS.items() for key in keys}


def shipped() -> dict[str, Path]:
    """The problem files that come with jtod, by name."""
    package = Path(__file__).parents[1]
    # A wheel has them inside the package, and a checkout beside it.
    folder = (
        package / "problems" if (package / "problems").is_dir() else package.parent / "problems"
    )
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def load(problem: disk.PathLike) -> Scenario:
    """The scenario in a problem file, given its path or the name of a shipped problem.

    >>> load("case5").channel.shape
    (6, 6)
    """
    path, values = _read(problem)
    with disk.naming(problem):
        options = {key: values.pop(key) for key in _READER_KEYS if key in values}
        if isinstance(gains := values.get("gains"), str):
            source = gains if is_pasted(gains) else windows_paths.located(gains, path.parent)
            values["gains"] = read_channel(source, **options)
        elif options:
            raise InputError(
                f"{next(iter(options))} is for gains that are read from a file or text"
            )
        if isinstance(values.get("color"), dict):
            values["color"] = _with_spectra(values["color"], path.parent)
        return Scenario(**values)


def reader_options(problem: disk.PathLike) -> dict[str, Any]:
    """What a problem file says about how to read its gains."""
    return {key: value for key, value in _read(problem)[1].items() if key in _READER_KEYS}


def _with_spectra(color: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The [color] table, with the contents of the files that it names."""
    options = {key: color.pop(key) for key in spectra.READER_KEYS if key in color}
    named = color.get("spectra")
    names = named if isinstance(named, list) and named else [named]
    if all(isinstance(name, str) for name in names):
        paths = [windows_paths.located(str(name), folder) for name in names]
        return color | {"spectra": spectra.read_spectra(paths, **options)}
    if options:
        raise InputError(f"{next(iter(options))} is for spectra that are read from a file")
    return color


def _read(problem: disk.PathLike) -> tuple[Path, dict[str, Any]]:
    path, names = disk.as_path(problem), shipped()
    if not os.path.isfile(path) and re.fullmatch(r"[\w-]+", str(problem)):
        path = names[checks.choice("problem or file", str(problem), names)]
    with disk.naming(problem):
        text = disk.decode(disk.read_bytes(path))
        return path, _flat(_parse(windows_paths.escaped(text, path.parent)))


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        escape = re.search(r"\\|hex value|Escaped", str(error))
        hint = "; put a path with backslashes in 'single quotes'" if escape else ""
        raise InputError(f"not valid TOML: {error}{hint}") from None


def _flat(document: dict[str, Any]) -> dict[str, Any]:
    tables = {"": {key: v for key, v in document.items() if not key or key not in _SECTIONS}}
    for section in filter(None, _SECTIONS):
        tables[section] = document.get(section, {})
        if not isinstance(tables[section], dict):
            raise InputError(f"{section} must be a section, written [{section}]")
    for section, table in tables.items():
        for key in table:
            if _HOME.get(key, section) != section:
                home = f"under [{_HOME[key]}]" if _HOME[key] else "above the first section"
                raise InputError(f"{key} belongs {home}")
            known = _SECTIONS[section] if section else [*_SECTIONS[""], *filter(None, _SECTIONS)]
            checks.choice(f"[{section}] key" if section else "key or section", key, known)
    return {key: value for table in tables.values() for key, value in table.items()}
