"""Where the samples of a channel come from: an array, or a recipe by which jtod draws them."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jtod import limits
from jtod.errors import InputError
from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.inputs.values import Values, plain, table_of, with_key_checks
from jtod.model.samples import sample_checks
from jtod.optics import motion, units
from jtod.optics.devices import rotation
from jtod.optics.motion import Devices

if TYPE_CHECKING:
    from jtod.model.scenario import Scenario


ORIENTATION_KEYS = ("tilt", "tilt_spread", "tilt_distribution", "azimuth_spread")
_ROOM_KEYS = (*ORIENTATION_KEYS, "position_spread")
_MAX_GAIN_ERROR = 10  # far above any real error; it keeps the samples within the gains' range
_MOST_DRAWS = 300  # of one pose; enough if one draw in twenty fits in the room
_RECENT_STACKS = 4  # a search and a sweep make many copies of a scenario, one after another


@with_key_checks
@dataclass(frozen=True, kw_only=True, eq=False)
class Sampling(Values):
    """How to draw samples of a scenario's gains. Give it, or a dict of its keys, as `samples`.

    All keys but `count`, `seed` and `gain_error` need a room. They turn and shift each user's
    device as one body, independently of the others: on a downlink a user's detectors, on a
    point-to-point link all the detectors, and on an uplink each LED. Angles are in degrees.

    Attributes:
        count: The number of samples.
        seed: The same seed gives the same samples.
        gain_error: The standard deviation of each gain's relative error, which is Gaussian and
            independent. A gain that would be negative is zero. In a room it applies after the move.
        tilt: The mean angle from straight up: one number, or one per device. By default each
            device's own. It is that of the device's `axis`; see `jtod.rooms.Detectors`.
        tilt_spread: The standard deviation of the tilt. A negative tilt leans the opposite way.
        tilt_distribution: "laplace" or "gaussian".
        azimuth_spread: How the device turns about the vertical: "uniform", or the standard
            deviation of a Gaussian angle about its own azimuth. By default it does not turn. An
            upright device then leans in a uniformly random direction, and a tilted one in its own.
        position_spread: The standard deviation of a Gaussian shift along x and along y, in metres.
            A device that would be outside the room or inside a blocker is drawn again.

    Raises:
        InputError: If a key is unknown or a value is invalid, or no key says what to draw.

    Warns:
        InputWarning: If an angle seems to be in radians.

    Example:
        >>> import jtod
        >>> moving = jtod.load("downlink").replace(samples={"count": 50, "gain_error": 0.05})
        >>> moving.sample_gains.shape
        (50, 4, 4)
    """

    count: int
    seed: int = 0
    gain_error: float = 0.0
    tilt: ArrayLike | None = None
    tilt_spread: float = 0.0
    tilt_distribution: str = "laplace"
    azimuth_spread: float | str | None = None
    position_spread: float = 0.0

    @classmethod
    def _check_keys(cls, given: Mapping[str, Any]) -> None:
        # A spread that is given as zero is allowed, as the first point of a sweep.
        super()._check_keys(given)
        if given.keys() <= {"count", "seed", "tilt_distribution"}:
            raise InputError(
                "these samples would all be the same: give a gain_error, or in a room a"
                " tilt_spread or a position_spread"
            )

    def __post_init__(self) -> None:
        self._validate(
            {
                "count": partial(checks.integer, low=1, high=limits.SAMPLES),
                "seed": checks.integer,
                "gain_error": partial(checks.number, high=_MAX_GAIN_ERROR),
                "tilt": partial(checks.array, low=-180, high=180),
                "tilt_spread": partial(checks.number, high=180),
                "tilt_distribution": partial(checks.choice, options=("laplace", "gaussian")),
                "azimuth_spread": _azimuth_spread,
                "position_spread": checks.number,
            }
        )

    def _find_doubts(self) -> Iterator[str]:
        return units.about_angles(self, "tilt", "tilt_spread", "azimuth_spread")


def checked_samples(name: str, value: Any) -> Sampling | Array:
    """The key `samples`, but for the shape of an array, which the scenario checks."""
    if isinstance(value, Sampling | Mapping):
        return table_of(Sampling)(name, value)
    if isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be an array or a table of keys; a problem file takes a path")
    shape: Any = getattr(value, "shape", ())
    if len(shape) == 3:
        limits.check_samples(shape[0], shape[1] * shape[2])
    return checks.gains(name, value)


def check_recipe(sampling: Sampling, scenario: Scenario) -> None:
    """Refuse a recipe that does not suit the scenario's room."""
    room_keys = _given_room_keys(sampling)
    if not room_keys:
        return
    if scenario.room is None:
        raise InputError(
            f"samples.{room_keys[0]} needs a scenario with a room; for gains alone, give gain_error"
        )
    longest = np.asarray(scenario.room.size)[:2].max()
    if sampling.position_spread > longest:
        raise InputError(
            f"position_spread must be at most the room's {longest:g}; lengths are in metres"
        )
    _mean_tilt(sampling, _devices(scenario))  # only to check it and the devices' axes


def about_samples(scenario: Scenario) -> Iterator[str]:
    """Messages if a stack contradicts the gains, or a recipe tilts a device with a guessed axis."""
    samples = scenario.samples
    if isinstance(samples, np.ndarray):
        yield from sample_checks.doubts(samples, np.asarray(scenario.gains))
    elif isinstance(samples, Sampling) and _given_room_keys(samples):
        yield from about_tilts(samples, _devices(scenario))


def about_tilts(sampling: Sampling, devices: Devices) -> Iterator[str]:
    """A message if a device's axis is a guess, and matters. It does not for a spin or a shift."""
    if sampling.tilt is not None or sampling.tilt_spread:
        yield from motion.about_axes(devices)


def draw(sampling: Sampling, scenario: Scenario, fresh: bool = False) -> Array:
    """The samples, (count, detectors, LEDs). `fresh` ones are independent of those of any seed."""
    source, saved = vars(sampling).get("_saved", (None, None))
    if not fresh and source is not None and source == _source(sampling, scenario):
        return saved
    gains = np.asarray(scenario.gains)
    if _given_room_keys(sampling):
        gains = _room_samples(sampling, _devices(scenario), fresh)
    shape = (sampling.count, *gains.shape[-2:])
    errors = sampling.gain_error * _generators(sampling, fresh)[0].standard_normal(shape)
    return gains * np.maximum(1 + errors, 0)


def keep_saved(sampling: Sampling, scenario: Scenario, samples: Array) -> None:
    """Make `draw` return the samples of a saved design, whatever it would draw today.

    They stay with this recipe, so they hold for copies of the scenario that have the same channel.
    """
    sample_checks.check_shape(samples, np.asarray(scenario.gains).shape)
    if len(samples) != sampling.count:
        raise InputError(f"it has {len(samples)} samples, but their count is {sampling.count}")
    vars(sampling)["_saved"] = _source(sampling, scenario), samples


def device_owners(detectors_per_user: Any, position_count: int, faces: int) -> np.ndarray:
    """The user of each position. Users that share the faces of one receiver count as one."""
    counts = detectors_per_user
    rows = position_count * faces
    ends = np.cumsum(counts) if np.ndim(counts) else np.arange(counts, rows + counts, counts)
    if ends[-1] != rows:
        raise InputError(
            f"detectors_per_user = {plain(counts)} does not add up to the {rows} detectors"
        )
    starts_a_user = np.isin(faces * np.arange(position_count), ends)
    return np.cumsum(starts_a_user)


def random_angles(
    sampling: Sampling, devices: Devices, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw each device's tilt and azimuth, in degrees. Both have the shape (count, devices)."""
    shape = count, devices.total
    own_tilt, own_azimuth = motion.own_angles(devices)
    # With a generator for each, more samples or more devices leave the first draws as they were.
    for_tilt, for_azimuth = rng.spawn(2)
    if sampling.tilt_distribution == "laplace":
        tilt_error = for_tilt.laplace(scale=np.sqrt(0.5), size=shape)  # its variance is 2 scale²
    else:
        tilt_error = for_tilt.standard_normal(shape)
    tilt = _mean_tilt(sampling, devices) + sampling.tilt_spread * tilt_error
    if isinstance(sampling.azimuth_spread, float):
        return tilt, own_azimuth + sampling.azimuth_spread * for_azimuth.standard_normal(shape)
    is_uniform = motion.is_vertical(own_tilt) | (sampling.azimuth_spread == "uniform")
    return tilt, np.where(is_uniform, for_azimuth.uniform(-180, 180, shape), own_azimuth)


def random_poses(sampling: Sampling, devices: Devices, fresh: bool) -> tuple[Array, Array]:
    """Draw the turns, (count, devices, 3, 3), and the positions, (count, positions, 3)."""
    rng = _generators(sampling, fresh)[1]
    owners = list(devices.owners)
    given = np.asarray(devices.part.positions)
    turns = np.empty((sampling.count, devices.total, 3, 3))
    positions = np.empty((sampling.count, *given.shape))
    is_missing = np.ones(turns.shape[:2], bool)
    for _ in range(_MOST_DRAWS):
        rows = np.flatnonzero(is_missing.any(1))
        new_turns = _random_turns(sampling, devices, len(rows), rng)
        new_positions = motion.turned_positions(devices, new_turns, given)
        shifts = sampling.position_spread * rng.standard_normal((len(rows), devices.total, 2))
        new_positions[..., :2] += shifts[:, owners]
        is_taken = is_missing[rows] & motion.fits(devices, new_positions)
        turns[rows] = np.where(is_taken[..., None, None], new_turns, turns[rows])
        positions[rows] = np.where(is_taken[:, owners, None], new_positions, positions[rows])
        is_missing[rows] &= ~is_taken
        if not is_missing.any():
            return turns, positions
    raise InputError(
        f"samples: device {np.argmax(is_missing.any(0)) + 1} nearly always lands outside the room"
        " or inside a blocker; lower position_spread, or give it space to turn"
    )


def _random_turns(
    sampling: Sampling, devices: Devices, count: int, rng: np.random.Generator
) -> Array:
    tilt, azimuth = random_angles(sampling, devices, count, rng)
    own_tilt, own_azimuth = motion.own_angles(devices)
    # Without a spread, the azimuth only says which way the device leans. It does not spin.
    before = rotation(own_tilt, azimuth if sampling.azimuth_spread is None else own_azimuth)
    return rotation(tilt, azimuth) @ before.swapaxes(-1, -2)


@lru_cache(maxsize=_RECENT_STACKS)
def _room_samples(sampling: Sampling, devices: Devices, fresh: bool) -> Array:
    return motion.moved_gains(devices, *random_poses(sampling, devices, fresh))


def _generators(sampling: Sampling, fresh: bool) -> list[np.random.Generator]:
    """Independent generators for the gains' errors and for the poses."""
    seeds = np.random.SeedSequence(sampling.seed, spawn_key=[int(fresh)])
    return np.random.default_rng(seeds).spawn(2)


def _devices(scenario: Scenario) -> Devices:
    """The devices that the users of this link hold."""
    room = scenario.room
    assert room is not None
    if scenario.layout.has_separate_senders:
        return Devices(room, "leds", tuple(range(len(np.asarray(room.leds.positions)))))
    position_count = len(np.asarray(room.detectors.positions))
    if not scenario.layout.has_separate_receivers:
        return Devices(room, "detectors", (0,) * position_count)
    faces = room.detectors.faces or 1
    owners = device_owners(scenario.detectors_per_user or faces, position_count, faces)
    return Devices(room, "detectors", tuple(owners.tolist()))


def _source(sampling: Sampling, scenario: Scenario) -> tuple[Any, ...]:
    """All that the samples depend on, apart from the recipe."""
    return plain(scenario.gains), _devices(scenario) if _given_room_keys(sampling) else None


def _given_room_keys(sampling: Sampling) -> list[str]:
    return [key for key in _ROOM_KEYS if plain(getattr(sampling, key)) != getattr(Sampling, key)]


def _mean_tilt(sampling: Sampling, devices: Devices) -> Array:
    own_tilt, _ = motion.own_angles(devices)
    tilt = own_tilt if sampling.tilt is None else np.asarray(sampling.tilt)
    return checks.each("tilt", tilt, devices.total, "device")


def _azimuth_spread(name: str, value: Any) -> float | str:
    if isinstance(value, str):
        return checks.choice(name, value, ["uniform"])
    return checks.number(name, value, high=360)
