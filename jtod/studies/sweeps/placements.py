"""Seeded random positions for the users of a room."""

from typing import Any

import numpy as np

from jtod import rooms
from jtod.errors import InputError
from jtod.inputs.values import table_of
from jtod.optics.blockers import clear
from jtod.optics.room import Room, interior
from jtod.studies.nested_keys import changed

_MOST_DRAWS = 1000  # for one user; enough unless blockers cover nearly all of the floor


def users_key(link: str) -> str:
    """The part of a room that holds the users."""
    return "leds" if link == "uplink" else "detectors"


def placed(
    base: Room | None, changes: dict[str, Any], link: str, seed: int, count: int | None
) -> Room:
    """The changed room with its users moved. One who lands inside a blocker is drawn again."""
    key = users_key(link)
    if base is not None:
        # Move the users to a corner first, as their old positions may be outside a smaller room.
        users = getattr(base, key)
        base = base.replace(**{key: users.replace(positions=users.positions * [0, 0, 1])})
    if (given := changed({"room": base}, changes)["room"]) is None:
        raise InputError("placements need a scenario with a room")
    room: Any = table_of(Room)("room", given)
    users = getattr(room, key)
    heights = users.positions[:, 2]
    if count not in (None, len(heights)):
        if np.ptp(heights):
            raise InputError("to change the number of users, give them all one height")
        heights = np.full(count, heights[0])
    at, unplaced = np.column_stack([heights] * 3), np.ones(len(heights), bool)
    for attempt in range(_MOST_DRAWS):
        drawn = rooms.random_users(room.size, len(at), seed=seed + attempt * 2**128, height=0)
        at[unplaced, :2] = drawn[unplaced, :2]
        unplaced = ~clear(interior(room).blockers, at, at)
        if not unplaced.any():
            return room.replace(**{key: users.replace(positions=at)})
    raise InputError("the people and furniture leave no space for the users")
