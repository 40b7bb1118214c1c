"""Problem files: TOML that describes one scenario."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jtod.errors import InputError
from jtod.files import disk, windows_paths
from jtod.files.reading.channel import is_pasted, read_channel
from jtod.files.reading.samples import read_samples
from jtod.files.reading.spectra import read_spectra
from jtod.inputs import checks
from jtod.model.decoding.links import USER_DEFAULTS
from jtod.model.scenario import Scenario

_CHANNEL_OPTIONS = (
    "variable",
    "transpose",
    "header",
    "row_labels",
    "decimal",
    "scale",
    "lines",
    "columns",
)
_SPECTRA_OPTIONS = ("variable", "decimal", "lines", "columns", "dark")
_SAMPLES_OPTIONS = tuple(f"samples_{option}" for option in ("axis", *_CHANNEL_OPTIONS))
# Each key that can name a file, and the keys that say how to read that file.
FILE_KEYS = {
    "gains": _CHANNEL_OPTIONS,
    "samples": _SAMPLES_OPTIONS,
    "color.spectra": tuple(f"color.{option}" for option in _SPECTRA_OPTIONS),
}
_SECTIONS = {
    "": ("link", "streams", "room", "constraints", "color"),
    "channel": (
        *("gains", "crosstalk", "responsivity", "uncertainty", "samples"),
        *_CHANNEL_OPTIONS,
        *_SAMPLES_OPTIONS,
    ),
    "users": tuple(USER_DEFAULTS),
    "signal": ("pam_order", "snr_gap"),
    "noise": ("thermal_variance", "shot_factor"),
    "lighting": ("total_power", "dimming", "color_ratio", "led_peak", "offset", "led_floor"),
    "goal": ("minimize", "maximize", "weights", "tail", "mse_target"),
}
_SECTION_OF = {key: section for section, keys in _SECTIONS.items() for key in keys}


def shipped() -> dict[str, Path]:
    """The problem files that come with jtod, by name."""
    package = Path(__file__).parents[1]
    # A wheel has them inside the package, and a checkout beside it.
    folder = package / "problems"
    if not folder.is_dir():
        folder = package.parent / "problems"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def load(problem: disk.PathLike) -> Scenario:
    """Read the scenario in a TOML problem file.

    Args:
        problem: The path of a problem file, or the name of a bundled problem, such as "case5".
            `jtod problems` lists those. The files that it names are relative to its own folder.

    Returns:
        The checked `Scenario`.

    Raises:
        InputError: If a file cannot be read, or a key or value is wrong. The message names it.

    Warns:
        InputWarning: If a file or a value was read, but may not be what was meant.

    Example:
        >>> import jtod
        >>> jtod.load("case5").channel.shape
        (6, 6)
    """
    return load_with(problem, {})


def load_with(problem: disk.PathLike, tables: Mapping[str, Any]) -> Scenario:
    """As `load`, with `tables` in place of the files that the same keys name."""
    _, values = _read(problem)
    settings = file_settings(problem)
    with disk.naming(problem):
        for key, options in FILE_KEYS.items():
            given = [option for option in options if option in settings]
            if key in settings:
                section, name = _table_and_name(values, key)
                section[name] = tables[key] if key in tables else read_file(key, settings)
            elif given:
                what = key.removeprefix("color.")
                raise InputError(f"{given[0]} is for {what} that are read from a file or text")
            for section, name in (_table_and_name(values, option) for option in given):
                del section[name]
        return Scenario(**values)


def file_settings(problem: disk.PathLike) -> dict[str, Any]:
    """The files that a problem file names, with their paths resolved, and how to read them."""
    path, values = _read(problem)

    def located(name: Any) -> Any:
        if isinstance(name, list):
            return list(map(located, name))
        return windows_paths.located(name, path.parent)

    def dark_source(dark: Any) -> Any:
        """A path if such a file exists, and otherwise a column's name or a level as it is."""
        if isinstance(dark, list):
            return list(map(dark_source, dark))
        return located(dark) if isinstance(dark, str) and os.path.isfile(located(dark)) else dark

    settings = {}
    with disk.naming(problem):
        for key, options in FILE_KEYS.items():
            section, name = _table_and_name(values, key)
            source = section.get(name)
            if names_files(key, source):
                settings[key] = source if key == "gains" and is_pasted(source) else located(source)
            for option in options:
                name = option.removeprefix("color.")
                if name in section:
                    settings[option] = section[name]
        if "color.dark" in settings:
            settings["color.dark"] = dark_source(settings["color.dark"])
    return settings


def names_files(key: str, value: Any) -> bool:
    """Whether the value of one of `FILE_KEYS` is text to read, and not the numbers themselves."""
    names = value if key == "color.spectra" and isinstance(value, list) and value else [value]
    return all(isinstance(name, str) for name in names)


def read_file(key: str, settings: Mapping[str, Any]) -> Any:
    """The numbers in the file that `settings` gives for one of `FILE_KEYS`."""
    if key == "samples":
        _check_samples_options(settings)
    options = {
        re.sub(r"^(color\.|samples_)", "", name): settings.get(name) for name in FILE_KEYS[key]
    }
    readers: dict[str, Any] = {
        "gains": read_channel,
        "samples": read_samples,
        "color.spectra": read_spectra,
    }
    return readers[key](settings[key], **options)


def _check_samples_options(settings: Mapping[str, Any]) -> None:
    """Refuse to guess whether the samples share the gains' layout and unit."""
    for option, neutral in (("transpose", False), ("scale", 1)):
        if settings.get(option) not in (None, neutral) and f"samples_{option}" not in settings:
            raise InputError(
                f"{option} applies to the gains only: set samples_{option} too, to the same value"
                f" or to {str(neutral).lower()}"
            )


def _table_and_name(values: dict[str, Any], key: str) -> tuple[dict[str, Any], str]:
    """The table that holds a key such as "color.dark", and the key's name in it."""
    section, _, name = key.rpartition(".")
    table = values.get(section) if section else values
    return (table if isinstance(table, dict) else {}), name


def _read(problem: disk.PathLike) -> tuple[Path, dict[str, Any]]:
    """The path of a problem file, and its keys without their sections."""
    path = disk.as_path(problem)
    names = shipped()
    if not os.path.isfile(path) and re.fullmatch(r"[\w-]+", str(problem)):
        path = names[checks.choice("problem or file", str(problem), names)]
    with disk.naming(problem):
        text = disk.decode(disk.read_bytes(path))
        return path, _without_sections(_parse(windows_paths.escaped(text, path.parent)))


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        escape = re.search(r"\\|hex value|Escaped", str(error))
        hint = "; put a path with backslashes in 'single quotes'" if escape else ""
        raise InputError(f"not valid TOML: {error}{hint}") from None


def _without_sections(document: dict[str, Any]) -> dict[str, Any]:
    """The keys of all sections in one table, after checking that each is in its own section."""
    tables = {"": {key: v for key, v in document.items() if not key or key not in _SECTIONS}}
    for section in filter(None, _SECTIONS):
        tables[section] = document.get(section, {})
        if not isinstance(tables[section], dict):
            raise InputError(f"{section} must be a section, written [{section}]")
    for section, table in tables.items():
        for key in table:
            if _SECTION_OF.get(key, section) != section:
                place = (
                    f"under [{_SECTION_OF[key]}]" if _SECTION_OF[key] else "above the first section"
                )
                raise InputError(f"{key} belongs {place}")
            known = _SECTIONS[section] if section else [*_SECTIONS[""], *filter(None, _SECTIONS)]
            checks.choice(f"[{section}] key" if section else "key or section", key, known)
    return {key: value for table in tables.values() for key, value in table.items()}
