"""Paths typed into a problem file with backslashes, which TOML would take for escapes."""

import os
import re
from pathlib import Path, PureWindowsPath

from jtod.errors import InputError
from jtod.files import disk

# Comments and the other kinds of string are matched only to step over them.
_STRING = re.compile(
    r'''"""(?:[^\\]|\\.)*?"{3,5}|'{3}.*?'{3,5}|'[^'\n]*'|#[^\n]*|"((?:[^"\\\n]|\\[^\n])*)"''', re.S
)
_INTENDED_ESCAPE = re.compile(r'\\[\\"]|\\u[0-9a-fA-F]{4}|\\U000[0-9a-fA-F]{5}')


def escaped(toml: str, folder: Path) -> str:
    """`toml` with the backslashes of its paths doubled, whichever key holds them."""

    def escape(match: re.Match[str]) -> str:
        text = match[1] or ""
        is_matrix = "[" in text and not re.search(r"\.[A-Za-z]\w*$", text)
        if "\\" not in text or is_matrix:
            return match[0]
        as_typed = re.sub(r'\\(?!")', r"\\\\", text)
        with_escapes = re.sub(rf"({_INTENDED_ESCAPE.pattern})|\\", lambda m: m[1] or r"\\", text)
        # In data\ua123.csv, \ua123 may be a name or one letter, so the file that exists decides.
        # The first reading is the default, for a file that does not exist.
        readings = [text, as_typed] if with_escapes == text else [as_typed, with_escapes]
        found = [reading for reading in readings if _exists(reading, folder)]
        return f'"{(found or readings)[0]}"'

    return _STRING.sub(escape, toml)


def located(text: str, folder: Path) -> Path:
    """The file that a problem file in `folder` means by `text`."""
    path = folder / disk.as_path(text.replace("\\", "/"))
    drive = "" if os.name == "nt" else PureWindowsPath(text).drive
    if drive and not os.path.exists(os.path.dirname(str(path).partition("{")[0])):
        raise InputError(
            f"{text} is on the Windows drive or share {drive}, which this system does not have;"
            " give the path from the problem file's folder"
        )
    return path


def _exists(reading: str, folder: Path) -> bool:
    try:
        text = reading.encode("latin-1", "backslashreplace").decode("unicode_escape")
        return os.path.exists(located(text, folder))
    except (InputError, ValueError):
        return False
