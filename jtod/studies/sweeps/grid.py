"""The points of a sweep, by number: placements, then each varied key, then the schemes."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import islice
from numbers import Number, Real
from typing import Any

import numpy as np

from jtod import limits
from jtod.errors import InputError
from jtod.inputs import checks
from jtod.inputs.values import plain
from jtod.model.decoding.links import ACCESS_OF_KEY
from jtod.model.samples.sampling import Sampling
from jtod.model.scenario import Scenario
from jtod.optics.room import Room
from jtod.studies.nested_keys import changed, checked_key
from jtod.studies.sweeps.placements import (
    check_axes,
    checked_orientations,
    placed,
    separated,
    users_key,
    users_of,
)
from jtod.studies.sweeps.schemes import Scheme

# The keys that a sweep can vary although a scenario does not have them, with their checks.
SWEEP_KEYS: dict[str, Callable[[Any], Any]] = {
    "users": partial(checks.integer, "users", low=1, high=limits.MATRIX_SIDE),
    "separation": partial(checks.number, "separation"),
}
_SAMPLE_SEED_STEP = 2**64  # above any usual seed, so that no two placements share their samples
_CHANNEL_KEYS = ("gains", "room", "separation")
_LONGEST_LABEL = 60  # characters; a longer one would not fit in a legend
_RECENT_ROOMS = 8  # the points of one placement are adjacent, so a few rooms are enough


@dataclass(frozen=True)
class GridPoint:
    """One row to compute.

    Attributes:
        base: The sweep's scenario.
        changes: The scenario keys that differ from it.
        draw: For a placement, its seed, the number of users and how to draw their orientations.
        separation: If it is varied, the distance between the closest two users.
    """

    base: Scenario
    changes: dict[str, Any]
    draw: tuple[int, int | None, Sampling | None] | None
    separation: float | None

    def scenario(self) -> Scenario:
        """The base with the changes made, and the users placed in the room that results."""
        if self.draw is None and self.separation is None:
            return changed(self.base, self.changes)
        of_room = {k: v for k, v in self.changes.items() if k.partition(".")[0] == "room"}
        rest = {k: v for k, v in self.changes.items() if k not in of_room}
        users = users_of(self.base, of_room, rest)
        room = placed(users, *self.draw) if self.draw else separated(users, self.separation or 0)
        scenario = changed(self.base, {**rest, "room": _reused(room)})
        if self.draw is None or not isinstance(scenario.samples, Sampling):
            return scenario
        seed = scenario.samples.seed + (self.draw[0] + 1) * _SAMPLE_SEED_STEP
        return scenario.replace(samples=scenario.samples.replace(seed=seed))


@lru_cache(maxsize=_RECENT_ROOMS)
def _reused(room: Room) -> Room:
    """A recent room that equals `room`, and so has its gains already; or else `room` itself."""
    return room


class Grid:
    """All points of a sweep.

    The placement changes slowest, so that a longer run starts with the points of a shorter one.
    """

    def __init__(
        self,
        scenario: Scenario,
        vary: Any,
        schemes: list[Scheme],
        placements: int | None,
        users: int | None,
        seed: int,
        orientations: Any = None,
    ) -> None:
        self.scenario, self.schemes, self.seed = scenario, schemes, seed
        self.axes, self.indexed_keys = _axes({} if vary is None else vary)
        self.placements = (
            None if placements is None else checks.integer("placements", placements, 1)
        )
        self.users = None if users is None else SWEEP_KEYS["users"](users)
        self.orientations = None if orientations is None else checked_orientations(orientations)
        self._shape = [self.placements or 1, *map(len, self.axes.values()), len(schemes)]
        checks.integer("the number of points", math.prod(self._shape), 1, limits.SWEEP_POINTS)
        self.columns = [*self.axes, *(["placement"] if self.placements else []), "method"]
        self._check_conflicts()
        self._check_samples()
        self._check_schemes()
        if self.orientations:
            check_axes(scenario, self.orientations)

    def __len__(self) -> int:
        return math.prod(self._shape)

    def labels(self, number: int) -> dict[str, Any]:
        """The values that identify a point in the table."""
        placement, values, scheme = self._at(number)
        labels = {key: label for key, (label, _) in values.items()}
        return labels | {"placement": placement, "method": scheme.name}

    def description(self) -> dict[str, Any]:
        """What the plots need for their units and default column, and the rows do not show."""
        labelled = [
            key
            for key, pairs in self.axes.items()
            if not all(isinstance(v, Real | str | None) and label == v for label, v in pairs)
        ]
        s = self.scenario
        changes = list(self.changes())
        has_samples = s.samples is not None or any(
            key.partition(".")[0] == "samples" and value is not None for key, value in changes
        )
        tails = [value for key, value in changes if key == "tail"]
        tails += [] if "tail" in self.axes else [s.tail]
        return {
            "maximize": s.maximize,
            "in_room": s.room is not None,
            "labelled_keys": labelled,
            "tails": plain(tails) if has_samples else [],
        }

    def changes(self) -> Iterator[tuple[str, Any]]:
        """Each key and value that is varied, or that a scheme sets."""
        yield from ((key, value) for key, axis in self.axes.items() for _, value in axis)
        yield from (change for scheme in self.schemes for change in scheme.changes.items())

    def point(self, number: int) -> GridPoint:
        """The point with this number."""
        placement, values, scheme = self._at(number)
        # A varied key that the scheme's access has no use for leaves that scheme a flat line.
        access = scheme.changes.get("access")
        unused = {key for key, kinds in ACCESS_OF_KEY.items() if access and access not in kinds}
        changes = {key: value for key, (_, value) in values.items() if key not in unused}
        changes |= scheme.changes
        draw = self.seed * 2**32 + placement, changes.pop("users", self.users), self.orientations
        separation = changes.pop("separation", None)
        return GridPoint(self.scenario, changes, draw if self.placements else None, separation)

    def scheme_number(self, number: int) -> int:
        """Which of the schemes a point belongs to."""
        return number % len(self.schemes)

    def scenarios(self, scheme: int) -> Iterator[Scenario]:
        """The valid scenarios of one scheme, in order."""
        for number in range(scheme, len(self), len(self.schemes)):
            with suppress(InputError):
                yield self.point(number).scenario()

    def designed_scenarios(self, scheme: int) -> Iterator[Scenario]:
        """The valid scenarios that one scheme solves, in order."""
        for scenario in self.scenarios(scheme):
            with suppress(InputError):
                yield self.schemes[scheme].designed_for(scenario)

    def _at(self, number: int) -> tuple[int, dict[str, tuple[Any, Any]], Scheme]:
        placement, *places, scheme = map(int, np.unravel_index(number, self._shape))
        values = {key: axis[i] for (key, axis), i in zip(self.axes.items(), places, strict=True)}
        return placement, values, self.schemes[scheme]

    def _check_schemes(self) -> None:
        """Refuse a scheme without any valid point, as when a nested key is misspelt."""
        nested = any("." in key or key == "separation" for key in self.axes)
        for i, scheme in enumerate(self.schemes):
            if (nested or scheme.changes or self.placements) and not next(self.scenarios(i), None):
                try:
                    self.point(i).scenario()
                except InputError as error:
                    raise InputError(f"no point of {scheme.name!r} is valid: {error}") from None

    def _check_samples(self) -> None:
        """Refuse an array of samples where the channel that it belongs to changes."""
        changing = [key for key in self.axes if key.partition(".")[0] in _CHANNEL_KEYS]
        varied = [value for _, value in self.axes.get("samples", [(None, self.scenario.samples)])]
        for scheme in self.schemes:
            causes = ["placements"] if self.placements else [f"a varied {key}" for key in changing]
            causes += ["separation"] if "separation" in scheme.changes else []
            samples = [scheme.changes["samples"]] if "samples" in scheme.changes else varied
            if causes and not all(isinstance(one, Sampling | Mapping | None) for one in samples):
                raise InputError(
                    f"an array of samples belongs to one channel, so it cannot go with {causes[0]};"
                    " give samples as a recipe, such as {count = 200, gain_error = 0.05}"
                )

    def _check_conflicts(self) -> None:
        for scheme in self.schemes:
            for key in scheme.changes.keys() & self.axes.keys():
                raise InputError(f"{key} is varied, so scheme {scheme.name!r} cannot set it")
        keys = {*self.axes, *(key for scheme in self.schemes for key in scheme.changes)}
        if self.users and "users" in keys:
            raise InputError("users is varied, so it cannot be given as well")
        if not self.placements and (self.users or "users" in keys):
            raise InputError("users is the number to place at random, so it needs placements")
        if self.orientations and not self.placements:
            raise InputError("orientations are drawn for each placement, so they need placements")
        positions = f"room.{users_key(self.scenario.link)}.positions"
        if self.placements and (fixed := keys & {"gains", "separation", positions}):
            raise InputError(f"placements move the users, so {min(fixed)} cannot be given")
        if {"gains", "separation"} <= keys:
            raise InputError("separation moves the users, so gains cannot be given")
        if self.scenario.room is None and "room" not in keys:
            room_keys = sorted(key for key in keys if key.startswith("room."))
            if self.placements or room_keys:
                name = "placements" if self.placements else room_keys[0]
                raise InputError(f"{name} needs a scenario with a room")


def _axes(vary: Any) -> tuple[dict[str, list[tuple[Any, Any]]], set[str]]:
    """For each key, its (label, value) pairs; and the keys whose values a journal has by index."""
    if not isinstance(vary, Mapping):
        raise InputError("vary must be a dict of scenario keys and lists of values")
    axes: dict[str, list[tuple[Any, Any]]] = {}
    indexed_keys = set()
    for given, values in vary.items():
        if (key := given if given in SWEEP_KEYS else checked_key(given)) in axes:
            raise InputError(f"{key} is varied twice")
        if isinstance(values, Mapping):
            axes[key] = [(plain(label), value) for label, value in values.items()]
        elif isinstance(values, Sequence | Iterator) or getattr(values, "shape", None):
            most = limits.SWEEP_POINTS
            items = [] if isinstance(values, str) else list(islice(values, most + 1))
            if len(items) > most:
                raise InputError(f"the number of points must be at most {most}; {key} has more")
            axes[key] = list(zip(_labels(items), items, strict=True))
            if not all(isinstance(value, Real | str | None) for value in items):
                indexed_keys.add(key)
        if not axes.get(key):
            raise InputError(f"vary[{key!r}] must be a list of values, with at least one")
        if key in SWEEP_KEYS:
            axes[key] = [(label, SWEEP_KEYS[key](value)) for label, value in axes[key]]
    return axes, indexed_keys


def _labels(values: list[Any]) -> list[Any]:
    """A number, a word or None is its own label. A list without any is labelled by index.

    In a mixed list the other values get text, since an index would look like one of the numbers.
    """

    def is_scalar(value: Any) -> bool:
        return isinstance(value, Number | str | None) or getattr(value, "shape", None) == ()

    def label(index: int, value: Any) -> Any:
        if is_scalar(value):
            return plain(value)
        text = str(plain(value))
        fits = len(text) <= _LONGEST_LABEL and isinstance(plain(value), list | dict)
        return text if fits else f"item {index}"

    if not any(map(is_scalar, values)):
        return list(range(len(values)))
    return [label(index, value) for index, value in enumerate(values)]
