"""Move the users of a room: to seeded random places, or closer together and further apart.

A user moves as one body, with all the faces of its receiver and all its `detectors_per_user`.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jtod import rooms
from jtod.errors import InputError
from jtod.inputs import checks, doubts
from jtod.inputs.checks import Array
from jtod.inputs.values import fields, table_of
from jtod.model.keys import CHECKS
from jtod.model.samples.sampling import (
    ORIENTATION_KEYS,
    Sampling,
    about_tilts,
    device_owners,
    random_angles,
)
from jtod.model.scenario import Scenario
from jtod.optics import motion
from jtod.optics.blockers import clear
from jtod.optics.devices import rotation
from jtod.optics.room import Room, interior
from jtod.studies.nested_keys import changed

_MOST_DRAWS = 1000  # for one user; enough unless blockers cover nearly all of the floor
_SAME_PLACE = 1e-9  # metres: a smaller difference is rounding


class Users(NamedTuple):
    """The users of a room, before they are moved.

    Attributes:
        room: The room. Its own positions of the users are not meaningful.
        key: The part of the room that holds the users.
        positions: The positions in that part, as they were given.
        owners: The user, from 0, that each position belongs to.
    """

    room: Room
    key: str
    positions: Array
    owners: np.ndarray

    def at(self, positions: Array) -> Room:
        """The room with the users at these positions."""
        devices = getattr(self.room, self.key)
        return self.room.replace(**{self.key: devices.replace(positions=positions)})

    def by_user(self) -> list[Array]:
        """The x and y of each user's positions."""
        return np.split(self.positions[:, :2], np.flatnonzero(np.diff(self.owners)) + 1)


def users_key(link: Any) -> str:
    """The part of a room that holds the users of this kind of link."""
    # The scenario of a point cannot be asked, since it exists only once its users have places.
    smallest = Scenario(link=link, gains=[[1]], thermal_variance=1, total_power=1)
    return "leds" if smallest.layout.has_separate_senders else "detectors"


def users_of(base: Scenario, of_room: Mapping[str, Any], others: Mapping[str, Any]) -> Users:
    """The users of a scenario, after the changes `of_room` and the `others`."""
    key = users_key(others.get("link", base.link))
    room: Any = base.room
    if room is not None:
        # Move the users to a corner first, as their old positions may be outside a smaller room.
        devices = getattr(room, key)
        room = room.replace(**{key: devices.replace(positions=devices.positions * [0, 0, 1])})
    room = changed({"room": room}, of_room)["room"]
    if room is None:
        raise InputError("moving the users needs a scenario with a room")
    room = table_of(Room)("room", room)
    has_new_positions = of_room.keys() & {"room", f"room.{key}", f"room.{key}.positions"}
    positions = getattr(room if has_new_positions else base.room, key).positions
    counts = others.get("detectors_per_user", base.detectors_per_user)
    if counts is None or key != "detectors":
        return Users(room, key, positions, np.arange(len(positions)))
    counts = CHECKS["detectors_per_user"]("detectors_per_user", counts)
    owners = device_owners(counts, len(positions), room.detectors.faces or 1)
    return Users(room, key, positions, owners)


def checked_orientations(keys: Any) -> Sampling:
    """The `orientations` of a sweep, as the recipe for one sample."""
    if not isinstance(keys, Mapping):
        raise InputError(f"orientations must be a dict with any of {', '.join(ORIENTATION_KEYS)}")
    for key in keys:
        checks.choice("orientations key", key, ORIENTATION_KEYS)
    return Sampling(count=1, azimuth_spread="uniform").replace(**keys)


def check_axes(scenario: Scenario, orientations: Sampling) -> None:
    """Warn if the orientations tilt a user whose axis is a guess."""
    if scenario.room is not None:
        users = users_of(scenario, {}, {})
        devices = motion.Devices(users.room, users.key, tuple(users.owners.tolist()))
        doubts.warn(about_tilts(orientations, devices))


def placed(users: Users, seed: int, count: int | None, orientations: Sampling | None) -> Room:
    """The room with `count` users at random places. One inside a blocker is drawn again."""
    if count not in (None, len(users.by_user())):
        users = _repeated(users, count)
    if orientations is not None:
        users = _turned(users, orientations, seed)
    size = np.asarray(users.room.size)
    offsets = _offsets(users)
    # A user with several positions is drawn over the part of the floor where all of them fit.
    extents = np.array([np.ptp(places, axis=0) for places in users.by_user()])
    if (extents > size[:2]).any():
        raise InputError("the detectors of one user are further apart than the room's walls")
    fitting_share = 1 - extents / size[:2]
    blockers = interior(users.room).blockers
    at = offsets.copy()
    is_unplaced = np.ones(len(at), bool)
    for attempt in range(_MOST_DRAWS):
        drawn = rooms.random_users(size, len(extents), seed=seed + attempt * 2**128, height=0)
        corners = (drawn[:, :2] * fitting_share)[users.owners]
        at[is_unplaced, :2] = (corners + offsets[:, :2])[is_unplaced]
        is_unplaced = np.isin(users.owners, users.owners[~clear(blockers, at, at)])
        if not is_unplaced.any():
            return users.at(at)
    raise InputError("the people and furniture leave no space for the users")


def separated(users: Users, separation: float) -> Room:
    """The room with the users' layout scaled about its centre, to this least distance in metres."""
    centres = np.array([places.mean(0) for places in users.by_user()])
    if len(centres) < 2:
        raise InputError("separation needs at least two users")
    first, second = np.triu_indices(len(centres), 1)
    least = np.linalg.norm(centres[first] - centres[second], axis=1).min()
    if least < _SAME_PLACE:
        raise InputError("separation needs users at different places, to give it a direction")
    shifts = (separation / least - 1) * (centres - centres.mean(0))
    at = users.positions.copy()
    at[:, :2] += shifts[users.owners]
    inside = at.clip(0, users.room.size)
    if np.abs(at - inside).max() > _SAME_PLACE:
        raise InputError(f"a separation of {separation:g} m puts a user outside the room")
    return users.at(inside)


def _turned(users: Users, orientations: Sampling, seed: int) -> Users:
    """The users with random orientations."""
    devices = motion.Devices(users.room, users.key, tuple(users.owners.tolist()))
    angles = np.array(random_angles(orientations, devices, 1, np.random.default_rng(seed)))[:, 0]
    turns = rotation(*angles) @ rotation(*motion.own_angles(devices)).swapaxes(1, 2)
    positions = motion.turned_positions(devices, turns[None], users.positions)[0]
    positions[:, 2] = positions[:, 2].clip(0)  # rounding can leave it just below the floor
    room = users.room.replace(**{users.key: motion.turned_part(devices, turns)})
    return users._replace(room=room, positions=positions)


def _offsets(users: Users) -> Array:
    """The positions when each user is moved into the room's corner."""
    xy = np.vstack([places - places.min(0) for places in users.by_user()])
    return np.column_stack([xy, users.positions[:, 2]])


def _repeated(users: Users, count: Any) -> Users:
    """`count` copies of the first user. The users must differ only in where they stand."""
    sizes = np.bincount(users.owners)
    if np.ptp(sizes):
        raise InputError("to change the number of users, give them all as many detectors")
    devices = getattr(users.room, users.key)
    copies = {}
    for name, value in (fields(devices) | {"positions": _offsets(users)}).items():
        is_one_for_all = np.ndim(value) < (2 if name in ("positions", "directions", "axis") else 1)
        if is_one_for_all:
            continue
        first, *others = np.split(value, len(sizes))
        tolerance = _SAME_PLACE if name == "positions" else 0
        if any(np.abs(other - first).max() > tolerance for other in others):
            what = "one height and one shape" if name == "positions" else f"the same {name}"
            raise InputError(f"to change the number of users, give them all {what}")
        copies[name] = np.concatenate([first] * count)
    in_corner = devices.replace(**copies | {"positions": copies["positions"] * [0, 0, 1]})
    room = users.room.replace(**{users.key: in_corner})
    return Users(room, users.key, copies["positions"], np.repeat(np.arange(count), sizes[0]))
