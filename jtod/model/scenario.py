"""What a design is for: the channel, the signal, the noise, the lighting and the goal."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from jtod import limits
from jtod.errors import InputError
from jtod.inputs import checks
from jtod.inputs.checks import Array
from jtod.inputs.display import html_table
from jtod.inputs.values import Values, fields, plain
from jtod.model.goals import GOALS
from jtod.model.keys import CHECKS, IN_PLACE_OF, SHARED_LIGHT
from jtod.optics.color import Color, check_fixed_light
from jtod.optics.room import Room, check_work_plane


@dataclass(frozen=True, kw_only=True, eq=False)
class Scenario(Values):
    """A link to design, in any consistent units. It is checked when made and never changes.

    Attributes:
        gains: Non-negative matrix with a row per detector and a column per LED.
        room: A `Room`, or a dict of its keys, from which to compute the gains instead.
        link: "p2p", "downlink" (a user per row) or "uplink" (a user per column).
        streams: Point to point only; by default the smaller side of the channel.
        crosstalk: The RGB leakage ξ, or a colours x colours matrix. None means white LEDs.
        color: In place of `crosstalk`, `color_ratio` and a room's efficacy, a dict of the LEDs'
            `peaks` and `widths` or `spectra`, the `filters`, a `temperature` and its `tolerance`.
        responsivity: Multiplies the gains.
        uncertainty: Downlink only: the radius of each user's channel error as a fraction of its
            channel's norm, one number or one per user. Above 0 it asks for the robust design.
        pam_order: The number of PAM levels, M.
        snr_gap: Γ, as a ratio. A stream's rate is ½ log₂(1 + SINR / Γ).
        thermal_variance: σ².
        shot_factor: ς². A detector that receives `y` has noise variance σ²(1 + ς² y).
        total_power: The sum of the offsets at full brightness, P_T.
        dimming: The fraction β of `total_power` to emit.
        color_ratio: Each colour's share of the light; equal by default.
        offset: A fixed b, in place of the last three: one number, one per LED or one per emitter.
        led_floor: The lowest intensity of an emitter, given likewise.
        led_peak: The highest intensity of an emitter, given likewise.
        minimize: "sum_mse", "max_mse", "geometric_mse", "determinant" or "dimming".
        maximize: "sum_rate", "min_rate" or "geometric_rate", in place of `minimize`.
        weights: A positive weight per stream, for the rates, "sum_mse" and "max_mse".
        mse_target: The sum MSE that "dimming" must meet.
        constraints: Shipped constraints by name: True, the one argument, or a dict of arguments.

    >>> scenario = Scenario(gains=[[1, 0.5]], crosstalk=0, thermal_variance=0.01, total_power=30)
    >>> scenario.channel.shape, scenario.replace(streams=2).stream_count
    ((3, 6), 2)
    """

    gains: ArrayLike | None = None
    room: Room | None = None
    link: str = "p2p"
    streams: int | None = None
    crosstalk: ArrayLike | None = None
    color: Color | None = None
    responsivity: float = 1.0
    uncertainty: ArrayLike = 0.0
    pam_order: int = 4
    snr_gap: float = 1.0
    thermal_variance: float
    shot_factor: float = 0.0
    total_power: float | None = None
    dimming: float = 1.0
    color_ratio: ArrayLike | None = None
    offset: ArrayLike | None = None
    led_floor: ArrayLike = 0.0
    led_peak: ArrayLike | None = None
    minimize: str | None = "sum_mse"
    maximize: str | None = None
    weights: ArrayLike | None = None
    mse_target: float | None = None
    constraints: Mapping[str, Any] | None = None

    def __new__(cls, **values: Any) -> Self:
        # Only here can a `minimize` that was typed be told from the default.
        if values.get("minimize") is not None and values.get("maximize") is not None:
            raise InputError("give minimize or maximize, not both")
        return super().__new__(cls, **values)

    def __post_init__(self) -> None:
        self._clean(CHECKS)
        object.__setattr__(self, "minimize", None if self.maximize else self.minimize or "sum_mse")
        self._check_gains()
        self._check_lighting()
        self._check_color()
        self._check_link()
        self._check_goal()

    def replace(self, **changes: Any) -> Self:
        """A copy with some values changed. A key drops those that it stands in for."""
        dropped: dict[str, Any] = {}
        for key, value in changes.items():
            dropped |= {} if value is None else IN_PLACE_OF.get(key, {})
        new_color = changes.get("color") is not None and not {"room", "gains"} & set(changes)
        if new_color and self.room is not None and self.room.efficacy is not None:
            dropped |= {"room": self.room.replace(efficacy=None), "gains": None}
        return super().replace(**dropped | changes)

    @cached_property
    def channel(self) -> Array:
        """H, detectors x emitters, colour by colour: cross-talk ⊗ gains, times responsivity."""
        with np.errstate(over="ignore"):
            H = np.kron(self._color_mixing, np.asarray(self.gains)) * self.responsivity
        H.flags.writeable = False
        return H

    @cached_property
    def emitter_count(self) -> int:
        """The number of LEDs times the number of colours."""
        return self.channel.shape[1]

    @cached_property
    def stream_count(self) -> int:
        """K, the number of streams or users."""
        detectors, emitters = self.channel.shape
        users = {"downlink": detectors, "uplink": emitters}
        return users.get(self.link, self.streams or min(detectors, emitters))

    @cached_property
    def color_shares(self) -> Array:
        """Each colour's nominal share of the light; a single 1 for white LEDs."""
        equal = np.ones(self._color_count)
        ratio = equal if self.color_ratio is None else np.asarray(self.color_ratio)
        if self.offset is not None:
            ratio = self.per_emitter("offset", self.offset).reshape(len(equal), -1).sum(1)
        elif self.color is not None and self.color.white is not None:
            ratio = self.color.white.shares
        return checks.array("color_ratio", ratio / ratio.sum())

    @property
    def symbol_peak(self) -> float:
        """d = M - 1, the largest PAM level."""
        return self.pam_order - 1.0

    @property
    def symbol_variance(self) -> float:
        """r = (M² - 1) / 3."""
        return (self.pam_order**2 - 1) / 3

    @cached_property
    def mean_offset(self) -> float:
        """β P_T per emitter: the unit that makes a design's variables of order one."""
        if self.total_power is None:
            return float(self.per_emitter("offset", np.asarray(self.offset)).mean())
        return self.dimming * self.total_power / self.emitter_count

    @property
    def goal(self) -> str:
        """The name given to `maximize` or to `minimize`."""
        return self.maximize or self.minimize or "sum_mse"

    @cached_property
    def robust(self) -> bool:
        """Whether the goal is the worst case over channel errors."""
        return bool(np.any(self.uncertainty))

    @property
    def efficacy(self) -> Array | None:
        """Each colour's lumens per optical watt, if `color` or the room gives them."""
        if self.color is not None:
            return self.color.efficacy
        if self.room is None or self.room.efficacy is None:
            return None
        return checks.each("efficacy", np.asarray(self.room.efficacy), self._color_count, "colour")

    def lux_per_watt(self) -> Array:
        """The illuminance at each point of the work plane (row), per watt of each emitter."""
        if self.room is None or self.efficacy is None:
            raise InputError(
                "illuminance needs a room with an efficacy, in lumens per optical watt,"
                " or a room and a color"
            )
        return np.kron(self.efficacy, self.room.irradiance)

    def per_emitter(self, name: str, values: ArrayLike) -> Array:
        """One value per emitter, from one for all, one per LED or one per emitter."""
        given, colors = np.asarray(values), self._color_count
        if given.shape == (self.emitter_count // colors,):
            return np.tile(given, colors)
        noun = f"LED ({self.emitter_count // colors}) or per emitter" if colors > 1 else "LED"
        return checks.each(name, given, self.emitter_count, noun)

    @property
    def _color_count(self) -> int:
        return self._color_mixing.shape[1]

    @cached_property
    def _color_mixing(self) -> Array:
        """Filters x colours."""
        if self.color is not None:
            return self.color.crosstalk
        if self.crosstalk is None:
            return np.ones((1, 1))
        if isinstance(x := self.crosstalk, float):
            return np.array([[1 - x, x, 0], [x, 1 - 2 * x, x], [0, x, 1 - x]])
        return np.asarray(self.crosstalk)

    def _check_gains(self) -> None:
        if self.room is not None:
            if self.gains is not None and not np.array_equal(self.gains, self.room.gains):
                raise InputError("give gains or a room, not both")
            object.__setattr__(self, "gains", self.room.gains)
        if self.gains is None:
            raise InputError("gains is required, or a room in its place")
        sides = np.multiply(self._color_mixing.shape, np.shape(self.gains))
        limits.check_shape("the channel", tuple(sides))
        if not self.channel.any():
            raise InputError("gains are all zero: no light reaches any detector")

    def _check_link(self) -> None:
        if self.streams is not None:
            if self.link != "p2p":
                raise InputError(f"streams is for p2p links; the {self.link} has one per user")
            checks.integer("streams", self.streams, 1, min(self.channel.shape))
        if self.robust and self.link != "downlink":
            raise InputError(f"uncertainty is for the downlink only, not for link {self.link!r}")
        checks.each("uncertainty", np.asarray(self.uncertainty), self.stream_count, "user")
        if np.asarray(self.uncertainty).max() >= 1:
            raise InputError("uncertainty must be below 1, or the channel may vanish")

    def _check_lighting(self) -> None:
        if self.offset is None and self.total_power is None:
            raise InputError("total_power is required, or an offset in its place")
        if self.offset is not None:
            if clash := [k for k, v in SHARED_LIGHT.items() if plain(getattr(self, k)) != v]:
                raise InputError(f"offset fixes the light, so {clash[0]} cannot be set with it")
            if not np.any(self.offset):
                raise InputError("offset is zero for every LED")
        power = self.mean_offset * self.emitter_count
        if not all(1e-60 < x < 1e60 for x in (self.channel.max(), power)):
            raise InputError("gains and total_power must lie between 1e-60 and 1e60; change units")
        floor = self.per_emitter("led_floor", self.led_floor)
        if self.led_peak is not None and any(self.per_emitter("led_peak", self.led_peak) < floor):
            raise InputError("led_floor must not be above led_peak")

    def _check_color(self) -> None:
        if self.color is not None:
            self._check_spectra(self.color)
        elif self.color_ratio is not None:
            if self.crosstalk is None:
                raise InputError("color_ratio needs coloured LEDs: set crosstalk, even to 0")
            if np.shape(self.color_ratio) != (self._color_count,) or not np.any(self.color_ratio):
                raise InputError(f"color_ratio must be {self._color_count} numbers, not all zero")
        if self.efficacy is not None and self.room is not None:
            check_work_plane(self.room)

    def _check_spectra(self, color: Color) -> None:
        given = {key: getattr(self, key) for key in IN_PLACE_OF["color"]}
        given["the room's efficacy"] = self.room and self.room.efficacy
        if clash := [key for key, value in given.items() if value is not None]:
            raise InputError(f"{clash[0]} follows from color, so it cannot be set with it")
        if color.tolerance and (self.constraints or {}).get("color_tolerance", False) is not False:
            raise InputError("give the color's tolerance or a color_tolerance constraint, not both")
        if self.offset is not None:
            check_fixed_light(color, self.per_emitter("offset", self.offset))
        elif color.white is None:
            raise InputError("color needs a temperature, unless an offset fixes the light")

    def _check_goal(self) -> None:
        goal = f"{'maximize' if self.maximize else 'minimize'} = {self.goal!r}"
        if self.weights is not None:
            if not GOALS[self.goal].weighted:
                names = ", ".join(name for name, one in GOALS.items() if one.weighted)
                raise InputError(f"weights are for {names}, not for {goal}")
            checks.each("weights", np.asarray(self.weights), self.stream_count, "stream")
        if GOALS[self.goal].uses_eigenvalues and self.link == "downlink":
            raise InputError(f"{goal} needs a full equalizer; on a downlink use geometric_mse")
        if self.minimize != "dimming":
            if self.mse_target is not None:
                raise InputError(f"mse_target is for minimize = 'dimming', not for {goal}")
        elif self.mse_target is None:
            raise InputError(f"{goal} needs mse_target")
        elif self.dimming != 1 or self.offset is not None:
            key = "dimming" if self.offset is None else "offset"
            raise InputError(f"{key} cannot be set with {goal}, which chooses it")
        elif self.mse_target >= (dark := self.stream_count * self.symbol_variance):
            raise InputError(f"mse_target must be below {dark:g}, the MSE with no light at all")

    def _repr_html_(self) -> str:
        return html_table("Scenario", [row for row in fields(self).items() if row[1] is not None])
