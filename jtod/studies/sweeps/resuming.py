"""Decide which rows of a journal still answer a sweep's request.

The settings' numbers and text are compared once, with the digests in the journal's first line.
Everything else is compared for each row, with the fingerprints that are stored beside it. A
difference is refused, and a row that cannot be compared is computed again.
"""

import platform
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from jtod.errors import DesignWarning, InputError
from jtod.files.journal import VERSION, Journal
from jtod.fingerprints.hashing import Fingerprinter
from jtod.optimize import versions
from jtod.progress import progress_bar
from jtod.studies.sweeps.formulas import OF_A_BASELINE, Fingerprints, Formulas
from jtod.studies.sweeps.grid import Grid
from jtod.studies.sweeps.settings import EXACT_FORMAT, FORMULA, digest

_START_AGAIN = "delete the table and its journal"
_WRAPPERS = "wrapped functions"  # a fingerprint of their own, since stored journals lack them


class Checkpoint:
    """The journal of one call of `sweep`.

    Args:
        out: The table's file.
        grid: The points.
        formulas: Those of each scheme.
        settings: What the call must have in common with the one that began the journal.

    Raises:
        InputError: If the settings' numbers or text differ from the journal's.
    """

    def __init__(
        self, out: Path, grid: Grid, formulas: list[Formulas], settings: Mapping[str, Any]
    ) -> None:
        self._grid, self._formulas, self._settings = grid, formulas, settings
        digests = {name: digest(value, VERSION) for name, value in settings.items()}
        # Fingerprints of code and of libraries' objects hold only for the same versions.
        installed = versions() | {"python": ".".join(platform.python_version_tuple()[:2])}
        self._journal = Journal(out, {name: one.hash for name, one in digests.items()}, installed)
        self._same_versions = self._journal.versions == installed
        of_metrics = Fingerprinter()
        of_metrics(settings.get("metrics"))
        self._names_in_metrics = of_metrics.names
        self._unchecked = self._compare_first_line()

        # The values that are fingerprinted once for all points: metrics, factories and tables by
        # the name of their setting, and the code of formulas by (scheme, option).
        self._objects: dict[Any, Any] = {
            name: objects
            for name, one in digests.items()
            if (objects := [value for value in one.objects if value is not FORMULA])
        }
        if wrappers := [function for one in digests.values() for function in one.wrappers]:
            self._objects[_WRAPPERS] = wrappers
        if _minimizes_dimming(grid):
            for scheme, one in enumerate(formulas):
                self._objects |= {(scheme, name): f for name, f in one.functions.items()}
        self._leaves = [leaf for one in formulas for leaf in one.leaves()]
        self._at_start = self._fingerprint_objects()

    def code(self, scheme: int) -> Fingerprints:
        """The fingerprints of the code of a scheme's formulas, where `Formulas` needs them."""
        options = self._formulas[scheme].functions
        return {option: self._at_start.get((scheme, option)) for option in options}

    def finished_rows(self, progress: bool) -> dict[int, dict[str, Any]]:
        """The stored rows that need not be computed again, by point.

        Raises:
            InputError: If a row was computed with other formulas, code or data.
        """
        stored = {n: entry for n, entry in self._journal.entries.items() if n < len(self._grid)}
        rows = {}
        unknown: set[str] = set()
        with threadpool_limits(1):  # as for the rows, so that rounding is the same
            for number in progress_bar(progress, iterable=stored, desc="checking", unit="point"):
                row, fingerprints = stored[number]
                names = [] if fingerprints is None else self._compare_row(number, fingerprints)
                if not names:
                    rows[number] = row
                elif row.get("status") != "failed":
                    unknown.update(name.removesuffix(OF_A_BASELINE) for name in names)
        if unknown:
            _warn(f"the {_listed(unknown)} cannot be compared exactly; rows are computed again")
        if any(entry.fingerprints is None for entry in stored.values()):
            for message in self._doubts_about_old_rows():
                _warn(message)
        return rows

    def add(self, number: int, row: dict[str, Any], of_formulas: Fingerprints) -> None:
        """Store a finished row, with the fingerprints of the formulas that it was solved with."""
        self._journal.add(number, row, self._of_settings(number) | of_formulas)

    def note_side_effects(self) -> None:
        """Note how running changed the functions' own data, such as a cache or a counter.

        A call that finds the data in that state repeats this request.
        """
        for name, after in self._fingerprint_objects().items():
            before = self._at_start[name]
            if before and after and before != after:
                self._journal.add_alias(after, before)

    def _fingerprint_objects(self) -> dict[Any, str | None]:
        found = {name: Fingerprinter(self._leaves)(one) for name, one in self._objects.items()}
        return {name: new and self._journal.aliases.get(new, new) for name, new in found.items()}

    def _of_settings(self, number: int) -> Fingerprints:
        found = {name: one for name, one in self._at_start.items() if isinstance(name, str)}
        is_baseline = self._grid.schemes[self._grid.scheme_number(number)].is_baseline
        if is_baseline and "fresh" in self._names_in_metrics and "metrics" in found:
            found["metrics" + OF_A_BASELINE] = found.pop("metrics")
        return found

    def _of_formulas(self, number: int) -> Fingerprints:
        scheme = self._grid.scheme_number(number)
        formulas = self._formulas[scheme]
        if not formulas.functions:
            return {}
        try:
            scenario = self._grid.schemes[scheme].designed_for(self._grid.point(number).scenario())
        except InputError:  # the row says so, whatever the formulas are
            return {}
        with formulas.at_start_values(scenario):
            return formulas.fingerprints(scenario, self.code(scheme))

    def _compare_first_line(self) -> list[str]:
        """Refuse settings that differ. Returns those that an old format does not identify."""
        saved, is_old = self._journal.settings, self._journal.format < EXACT_FORMAT
        changed, unchecked = list(saved.keys() ^ self._settings.keys()), []
        for name in saved.keys() & self._settings.keys():
            now = digest(self._settings[name], self._journal.format)
            has_code = any(value is FORMULA or callable(value) for value in now.objects)
            is_same = saved[name] in (now.hash, *self._equivalent_hashes(name))
            if not is_same and not (is_old and has_code):
                changed.append(name)
            elif is_old and (now.objects or now.wrappers):
                unchecked.append(name)
        self._refuse(changed)
        return unchecked

    def _equivalent_hashes(self, name: str) -> list[str]:
        """Stored journals lack the `tail` of a scenario without samples, where it has no effect."""
        s = self._grid.scenario
        if name != "scenario" or s.samples is not None or s.tail == 1:
            return []
        adds_samples = any("samples" in key for key, _ in self._grid.changes())
        if adds_samples or "on" in self._names_in_metrics:
            return []
        return [digest(s.replace(tail=1), self._journal.format).hash]

    def _compare_row(self, number: int, saved: Fingerprints) -> list[str]:
        """Refuse a row whose fingerprints differ. Returns the settings that cannot be compared."""
        now = self._of_settings(number) | self._of_formulas(number)
        unknown = [name for name in now | saved if None in (now.get(name), saved.get(name))]
        changed = [name for name in now if name not in unknown and now[name] != saved[name]]
        if changed and self._same_versions:
            # A formula with random constants differs even from itself.
            again = self._of_settings(number) | self._of_formulas(number)
            self._refuse([name for name in changed if again.get(name) == now[name]])
        return unknown + changed

    def _refuse(self, changed: list[str]) -> None:
        # With named schemes, the formulas belong to the setting "schemes".
        known = {*self._settings, *self._journal.settings, _WRAPPERS}
        plain_names = (name.removesuffix(OF_A_BASELINE) for name in changed)
        if names := {name if name in known else "schemes" for name in plain_names}:
            raise InputError(
                f"{self._journal.path}: cannot resume with different settings"
                f" ({', '.join(sorted(names))}); choose another output, or {_START_AGAIN}"
            )

    def _doubts_about_old_rows(self) -> Iterator[str]:
        if self._unchecked:
            yield (
                f"the journal is from an earlier release, so its {_listed(self._unchecked)} cannot"
                f" be checked. Its rows are kept; if the request has changed, {_START_AGAIN}"
            )
        if self._journal.format == 1 and _has_light_model(self._grid, bool(self._unchecked)):
            yield (
                "the journal's rows come from an earlier model of the room's light;"
                f" to compute them again, {_START_AGAIN}"
            )


def _minimizes_dimming(grid: Grid) -> bool:
    goals = [grid.scenario.minimize, *(goal for _, goal in grid.axes.get("minimize", ()))]
    return "dimming" in [*goals, *(scheme.changes.get("minimize") for scheme in grid.schemes)]


def _has_light_model(grid: Grid, has_formulas: bool) -> bool:
    """Whether rows may depend on a room's reflections or, through a formula, its illuminance."""
    for _, room in grid.axes.get("room", [(None, grid.scenario.room)]):
        keys = room if isinstance(room, Mapping) else getattr(room, "__dict__", {})
        if keys and (has_formulas or keys.get("reflections")):
            return True
    return False


def _listed(names: Iterable[str]) -> str:
    return " and ".join(sorted(names))


def _warn(message: str) -> None:
    warnings.warn(message, DesignWarning, stacklevel=4)  # the line that calls `sweep`
