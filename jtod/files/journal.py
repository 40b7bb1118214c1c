"""A sweep's finished points on disk: a line of JSON for its settings, then one for each point."""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

from jtod.errors import InputError
from jtod.files import disk

FORMAT = "jtod-sweep"
VERSION = 3


class Entry(NamedTuple):
    """A row, and the fingerprints of what it was computed with. Formats 1 and 2 have none."""

    row: dict[str, Any]
    fingerprints: dict[str, str | None] | None


class Journal:
    """The journal beside the table `out`. If there is none, it is created from the other arguments.

    Attributes:
        format: The version of its format.
        settings: The digest of each setting, as the first line has it.
        versions: The versions of the packages that created it.
        entries: The last entry of each point.
        aliases: For some fingerprints, an earlier one that stands for the same request.
    """

    def __init__(self, out: Path, settings: dict[str, str], versions: dict[str, str]) -> None:
        self.path = out.with_name(out.name + ".journal")
        self.entries: dict[int, Entry] = {}
        self.aliases: dict[str, str] = {}
        if not self.path.exists():
            if out.exists():
                raise InputError(
                    f"{out} exists and has no journal to resume; remove it or rename it"
                )
            header = {"format": FORMAT, "format_version": VERSION, "settings": settings}
            disk.write_bytes(self.path, _line({**header, "versions": versions}))
        with disk.naming(self.path):
            self._read()

    def add(self, point: int, row: dict[str, Any], fingerprints: dict[str, str | None]) -> None:
        """Put a finished point on the disk, unless it is there already."""
        if self.entries.get(point) != (row, fingerprints):
            self._append({"point": point, "row": row, "fingerprints": fingerprints})

    def add_alias(self, fingerprint: str, same_as: str) -> None:
        """Record that two fingerprints stand for the same request."""
        self._append({"alias": fingerprint, "same_as": same_as})

    def _append(self, content: dict[str, Any]) -> None:
        with disk.naming(self.path), self.path.open("ab") as file:
            file.write(_line(content))
            file.flush()
            os.fsync(file.fileno())

    def _read(self) -> None:
        data = self.path.read_bytes()
        complete_lines = data[: data.rfind(b"\n") + 1]  # a killed process may leave half a line
        try:
            header, *lines = map(json.loads, complete_lines.splitlines())
            self.format = int(header["format_version"])
            if self.format <= VERSION:
                self.settings = dict(header["settings"])
                self.versions = header.get("versions")
                for line in lines:
                    self._read_line(line)
        except (ValueError, KeyError, TypeError) as error:
            raise InputError("this is not a sweep's journal, or it is damaged") from error
        if self.format > VERSION:
            raise InputError("its format is newer than this jtod reads; upgrade jtod")
        if len(complete_lines) < len(data):
            os.truncate(self.path, len(complete_lines))

    def _read_line(self, line: dict[str, Any]) -> None:
        if "alias" in line:
            self.aliases[line["alias"]] = line["same_as"]
            return
        has_fingerprints = self.format > 2 or "fingerprints" in line
        fingerprints = dict(line["fingerprints"]) if has_fingerprints else None
        self.entries[int(line["point"])] = Entry(dict(line["row"]), fingerprints)


def _line(content: dict[str, Any]) -> bytes:
    return (json.dumps(content) + "\n").encode()
