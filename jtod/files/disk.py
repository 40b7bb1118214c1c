"""Read any file within the size limit, decode text as it was saved, and write atomically."""

import codecs
import os
import re
import secrets
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from jtod import limits
from jtod.errors import InputError

PathLike = str | os.PathLike[str]

_NOT_TEXT = "this is not a text file, nor any other kind that jtod reads"
# UTF-32's little-endian byte order mark begins with UTF-16's, so it goes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAMPLE_BYTES = 4096  # enough of the start of a file to recognise UTF-16 or binary data
_UTF16_ZEROS = 1 / 8  # ASCII text in UTF-16 has a surplus of 1/2; this allows for other characters


def as_path(path: object) -> Path:
    """`path` as a `Path`, with a leading ~ expanded."""
    if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
        raise InputError(f"expected the path of a file, not {path!r:.60}")
    return Path(os.path.expanduser(path))


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name in front of any input error, or system error, from the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from error


def check_size(size: int, state: str = "") -> None:
    """Refuse a file, or its unpacked content, above the size limit."""
    if size > limits.FILE_BYTES:
        raise InputError(
            f"the file is over the limit of {limits.FILE_BYTES / 1e6:g} MB {state}".strip()
        )


def read_bytes(path: Path) -> bytes:
    """The whole file. A pipe or device has no size to ask for, so the read is bounded too."""
    check_size(path.stat().st_size)
    with path.open("rb") as file:
        data = file.read(limits.FILE_BYTES + 1)
    check_size(len(data))
    return data


def decode(data: bytes) -> str:
    """Text in any usual encoding, with every line ending as a line feed."""
    encoding = next(
        (name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None
    )
    head = data[:_SAMPLE_BYTES].rstrip(b"\0")
    if encoding is None and b"\0" in head:
        # In UTF-16 every other byte of a digit is zero. An instrument's padding has zeros in a run.
        surplus = head[1::2].count(0) - head[::2].count(0)
        if abs(surplus) > _UTF16_ZEROS * len(head):
            encoding = "utf-16-le" if surplus > 0 else "utf-16-be"
        elif re.search(rb"[\1-\10\16-\31]", head):  # control characters
            raise InputError(_NOT_TEXT)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(_NOT_TEXT) from None
        # Every legacy code page agrees on digits and punctuation, and only those carry values.
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\r" in text:  # a plain search is many times quicker than a pattern
        text = re.sub("\r\r*\n?", "\n", text)
    return text if text.isascii() else re.sub("[\x85\u2028\u2029]", "\n", text)


def check_writable(path: PathLike, suffixes: Collection[str]) -> Path:
    """Check before a long run that the file can be written, and return its path."""
    target = as_path(path)
    with naming(target):
        if target.suffix.lower() not in suffixes:
            raise InputError(f"the name must end in {' or '.join(suffixes)}")
        if target.is_dir():
            raise InputError("this is a folder")
        if not target.parent.is_dir():
            raise InputError(f"there is no folder {target.parent}")
        temporary = _temporary_beside(target.resolve())
        temporary.touch()
        temporary.unlink()
    return target


def write_bytes(path: Path, data: bytes) -> None:
    """Write `path` atomically, by renaming a temporary file."""
    target = path.resolve()
    temporary = _temporary_beside(target)
    with naming(path):
        try:
            with temporary.open("xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                temporary.chmod(target.stat().st_mode)
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)


def _temporary_beside(target: Path) -> Path:
    return target.with_name(f".{secrets.token_hex(8)}.tmp")
