"""A sweep's finished points on disk: a line of JSON for its settings, then one for each point."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jtod.errors import InputError
from jtod.files import disk

FORMAT, VERSION = "jtod-sweep", 2


class Journal:
    """The journal beside the table `out`. It is read if it exists and has the same `settings`.

    `settings(version)` gives their digests as that format has them.
    `excused(version, key)` says whether a setting cannot be compared with that format's digest.
    Such settings are listed in `unchecked`.
    """

    def __init__(
        self,
        out: Path,
        settings: Callable[[int], dict[str, str]],
        versions: dict[str, str],
        excused: Callable[[int, str], bool],
    ) -> None:
        self.path = out.with_name(out.name + ".journal")
        self.rows: dict[int, dict[str, Any]] = {}
        self.version = VERSION
        self.unchecked: list[str] = []
        if self.path.exists():
            with disk.naming(self.path):
                self._resume(settings, excused)
        elif out.exists():
            raise InputError(f"{out} exists and has no journal to resume; remove it or rename it")
        else:
            head = {"format": FORMAT, "format_version": VERSION, "settings": settings(VERSION)}
            disk.write_bytes(self.path, _line({**head, "versions": versions}))

    def add(self, point: int, row: dict[str, Any]) -> None:
        """Put a finished point on the disk."""
        with disk.naming(self.path), self.path.open("ab") as file:
            file.write(_line({"point": point, "row": row}))
            file.flush()
            os.fsync(file.fileno())

    def _resume(
        self, settings: Callable[[int], dict[str, str]], excused: Callable[[int, str], bool]
    ) -> None:
        data = self.path.read_bytes()
        whole = data[: data.rfind(b"\n") + 1]  # a kill can cut the last line short
        try:
            head, *points = map(json.loads, whole.splitlines())
            self.version, saved = int(head["format_version"]), dict(head["settings"])
            self.rows = {int(entry["point"]): dict(entry["row"]) for entry in points}
        except (ValueError, KeyError, TypeError) as error:
            raise InputError("this is not a sweep's journal, or it is damaged") from error
        if self.version > VERSION:
            raise InputError("its format is newer than this jtod reads; upgrade jtod")
        now = settings(self.version)
        changed = [key for key in {**saved, **now} if saved.get(key) != now.get(key)]
        both = [key for key in changed if key in saved and key in now]
        self.unchecked = [key for key in both if excused(self.version, key)]
        if changed := [key for key in changed if key not in self.unchecked]:
            raise InputError(
                f"cannot resume with different settings ({', '.join(changed)});"
                " choose another output, or delete the table and its journal"
            )
        os.truncate(self.path, len(whole))


def _line(entry: dict[str, Any]) -> bytes:
    return (json.dumps(entry) + "\n").encode()
