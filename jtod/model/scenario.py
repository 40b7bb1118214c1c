"""The description of a link to design: its channel, signal, noise, lighting and goal."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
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
from jtod.inputs.values import Values, fields, plain, with_key_checks
from jtod.model.decoding import links
from jtod.model.decoding.layout import Decoding, Layout
from jtod.model.keys import CHECKS, POWER_DEFAULTS, RESET_BY
from jtod.model.metrics.goals import GOALS
from jtod.model.metrics.mse import Link
from jtod.model.samples import sample_checks
from jtod.model.samples.sampling import Sampling, about_samples, check_recipe, draw
from jtod.optics import units
from jtod.optics.color import Color, check_fixed_offset
from jtod.optics.room import Room, check_work_plane

# Gains and powers must lie in this range, so that the square of their product fits a float.
_MIN_MAGNITUDE = 1e-60
_MAX_MAGNITUDE = 1e60


@with_key_checks
@dataclass(frozen=True, kw_only=True, eq=False)
class Scenario(Values):
    """A link to design: its channel, signal, noise, lighting and goal.

    With K independent M-PAM symbols s, the model is::

        x = P s + b        the emitters' intensities, never negative
        y = H x + noise    at detector i the noise variance is σ² (1 + ς² (H x)_i)
        ŝ = G (y - H b)    the estimate of the symbols

    `jtod.solve` chooses the precoder P, the offset b and the equalizer G. An emitter is one
    colour of one LED, and emitters are ordered colour by colour: R1…Rn, G1…Gn, B1…Bn.

    Any consistent units will do, and results are in the same units. The SI units below hold for
    a room. A scenario is validated when it is made, and is immutable: use `replace` to change it.
    It can be pickled, and shows as a table in Jupyter. The arguments are the keys of a problem
    file, without the sections.

    Attributes:
        gains: The non-negative optical gains, of shape (detectors, LEDs). With a `room`, they are
            filled in from it.
        room: In place of `gains`, a `Room` or a dict of its keys.
        samples: For a channel that moves, a stack of gains of shape (samples, detectors, LEDs); or
            a `Sampling`, or a dict of its keys, to draw them. One precoder and offset then serve
            all the samples, each receiver takes the Wiener filter for its own, and every metric is
            a mean over them.
        link: "p2p" (point to point), "downlink" (by default a user per row of H, so G is
            diagonal) or "uplink" (a user per column of H, so P is diagonal).
        streams: K, for a point-to-point link only. By default the smaller side of H.
        detectors_per_user: For a downlink, how many consecutive rows of the gains, with all their
            colours, make up a user: one number, or one per user. Each user has a Wiener filter
            over its own detectors. By default a user is a room's receiver with all its `faces`, or
            without those, one colour of one detector.
        streams_per_user: One number, or one per user. By default one for each colour that a user
            has. The columns of P are the users' streams in the users' order.
        access: "linear", "noma" (each user first decodes and cancels the streams of the weaker
            users), "rate-splitting" (each user first decodes and cancels one common stream, whose
            column follows the users' own) or "tdma" (each user is alone in its share of the time).
        decoding_order: For NOMA, the users counted from 1, the first decoded first. By default by
            the rising norm of their channels. With "best", `jtod.solve` searches the orders, and
            its design's scenario has the one that it chose.
        noise_streams: The number of streams of artificial noise, which nobody decodes and everybody
            hears. They are the last columns of P.
        time_shares: For TDMA, each user's share of the time, in any scale. By default they are
            chosen for the goal and the rate floors.
        cancellation_residual: For NOMA and rate splitting, the share of a cancelled stream's power
            that is still heard, from 0 to 1.
        crosstalk: The colour cross-talk matrix C, of shape (colours, colours), or the leakage ξ
            between adjacent colours of RGB LEDs, from 0 to 0.5. None means white LEDs.
        color: In place of `crosstalk`, `color_ratio` and a room's efficacy, a `Color` or a dict of
            its keys: the LEDs' spectra, the receiver's filters and the white to mix.
        responsivity: The detectors' responsivity, in A/W. It multiplies the gains.
        uncertainty: For a downlink only, the radius of each user's channel error as a fraction of
            the norm of its channel: one number or one per user, below 1. A value above 0 asks for
            the robust design, which optimises the worst case.
        pam_order: M, the number of PAM levels. They are ±1, ±3, …, ±(M - 1).
        snr_gap: Γ, as a ratio of at least 1. A stream's rate is ½ log₂(1 + SINR / Γ).
        thermal_variance: σ², the variance of the noise that does not depend on the signal, in A².
        shot_factor: ς², the ratio of shot to thermal noise variance per unit received, in 1/A.
        total_power: P_T, the sum of the offsets at full brightness, in optical watts.
        dimming: β, the fraction of `total_power` to emit: above 0 and at most 1.
        color_ratio: Each colour's share of the optical power, in any scale. Equal by default.
        offset: A fixed b in optical watts, in place of `total_power`, `dimming` and
            `color_ratio`: one number, one per LED or one per emitter.
        led_floor: The lowest intensity allowed for an emitter, in the same form as `offset`.
        led_peak: The highest intensity allowed for an emitter, in the same form as `offset`.
        minimize: The goal to minimise: "sum_mse", "max_mse", "geometric_mse", "determinant" (of
            the error covariance; not on a downlink) or "dimming".
        maximize: In place of `minimize`, the goal to maximise: "sum_rate", "min_rate" or
            "geometric_rate".
        weights: A positive weight per user for the rate goals; per stream or per user for "sum_mse"
            and "max_mse".
        tail: With S `samples`, the fraction α that counts, above 0 and at most 1. Each user's
            rate, and each stream's MSE and SINR, is the mean of its own worst α S samples. With
            `samples=None` it has no effect, but is kept for `Design.on`.
        mse_target: The sum MSE that the goal "dimming" must meet.
        constraints: Constraints of `jtod.constraints`, by name. Each value is True, the
            constraint's only argument, a dict of its arguments, or False to switch it off.

    Raises:
        InputError: If a key is unknown or missing, a value is invalid, or two keys conflict.

    Warns:
        InputWarning: If the samples seem to have another unit or layout than the gains, or tilt a
            device whose axis is a guess. `replace` does not repeat a warning.

    Example:
        >>> import jtod
        >>> scenario = jtod.Scenario(
        ...     gains=[[1, 0.5]], crosstalk=0, thermal_variance=0.01, total_power=30
        ... )
        >>> scenario.channel.shape  # one detector and two LEDs, each with three colours
        (3, 6)
    """

    gains: ArrayLike | None = None
    room: Room | None = None
    samples: ArrayLike | Sampling | Mapping[str, Any] | None = None
    link: str = "p2p"
    streams: int | None = None
    detectors_per_user: int | Sequence[int] | None = None
    streams_per_user: int | Sequence[int] | None = None
    access: str = "linear"
    decoding_order: Sequence[int] | str | None = None
    noise_streams: int = 0
    time_shares: ArrayLike | None = None
    cancellation_residual: float = 0.0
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
    tail: float = 1.0
    mse_target: float | None = None
    constraints: Mapping[str, Any] | None = None

    @classmethod
    def _check_keys(cls, given: Mapping[str, Any]) -> None:
        # After the defaults are filled in, a `minimize` that the user gave cannot be recognised.
        if given.get("minimize") is not None and given.get("maximize") is not None:
            raise InputError("give minimize or maximize, not both")
        if "samples" not in given:
            _refuse_tail(given)
        super()._check_keys(given)

    def __post_init__(self) -> None:
        self._validate(CHECKS)
        object.__setattr__(self, "minimize", None if self.maximize else self.minimize or "sum_mse")
        self._check_gains()
        self._check_lighting()
        self._check_color()
        self._check_link()
        self._check_goal()
        self._check_samples()

    def replace(self, **changes: Any) -> Self:
        """Make a copy with some values changed.

        Setting a key resets the keys that it is an alternative to. For example `gains` resets
        `room`, `maximize` resets `minimize`, and `offset` resets `total_power`, `dimming` and
        `color_ratio`. Another `access` resets the keys that it has no use for, such as
        `decoding_order`. An array of `samples` belongs to its gains,
        so new gains need new `samples` or None. `samples=None` keeps the `tail`, so that
        `Design.on` scores a design for the nominal gains like one for the samples.

        Args:
            **changes: New values, by the keys of the constructor.

        Returns:
            A new scenario, validated like any other.

        Raises:
            InputError: If a key is unknown, a value is invalid, or two keys conflict.

        Example:
            >>> import jtod
            >>> fixed = jtod.load("downlink").replace(offset=5)
            >>> fixed.offset, fixed.total_power
            (5.0, None)
        """
        resets: dict[str, Any] = {}
        for key, value in changes.items():
            if value is not None:
                resets |= RESET_BY.get(key, {})
        for key, kinds in links.ACCESS_OF_KEY.items():
            if "access" in changes and changes["access"] not in kinds:
                resets[key] = links.USER_DEFAULTS[key]
        if changes.get("samples", self.samples) is None:
            _refuse_tail(changes)
        if isinstance(self.samples, np.ndarray) and "samples" not in changes:
            for key in {"gains", "room"} & set(changes):
                raise InputError(f"the samples belong to the old {key}: give samples too, or None")
        sets_color = changes.get("color") is not None
        keeps_room = not {"room", "gains"} & set(changes)
        if sets_color and keeps_room and self.room is not None and self.room.efficacy is not None:
            resets |= {"room": self.room.replace(efficacy=None), "gains": None}
        return super().replace(**resets | changes)

    @cached_property
    def channel(self) -> Array:
        """The channel matrix H = responsivity · C ⊗ gains, of shape (detectors, emitters).

        C is the colour cross-talk matrix, so rows and columns are ordered colour by colour. Each
        colour of a detector has its own row. The array is read-only.
        """
        with np.errstate(over="ignore"):
            H = np.kron(self._crosstalk_matrix, np.asarray(self.gains)) * self.responsivity
        H.flags.writeable = False
        return H

    @cached_property
    def sample_gains(self) -> Array:
        """The samples of the gains, of shape (samples, detectors, LEDs).

        Without `samples`, the gains are the only one. The array is read-only.
        """
        gains = np.asarray(self.gains)
        if not isinstance(self.samples, Sampling):
            return gains[None] if self.samples is None else np.asarray(self.samples)
        drawn = draw(self.samples, self)
        drawn.flags.writeable = False
        return drawn

    @cached_property
    def nominal(self) -> Link:
        """The link with the nominal channel. This is internal, like `layout`."""
        noise = self.thermal_variance, self.shot_factor
        return Link(self.channel, self.channel, self.layout, self.symbol_variance, *noise)

    @cached_property
    def sampled(self) -> Link:
        """The link with a channel for each sample. This is internal, like `layout`."""
        H = self.channel[None]
        if self.samples is not None:
            H = np.kron(self._crosstalk_matrix[None], self.sample_gains) * self.responsivity
        return self.nominal._replace(channel=H, light=H)

    @cached_property
    def emitter_count(self) -> int:
        """The number of LEDs times the number of colours, which is the number of rows of P."""
        return self.channel.shape[1]

    @cached_property
    def stream_count(self) -> int:
        """K, the number of columns of P. It includes a common stream and noise streams."""
        return len(self.layout.owners)

    @property
    def user_count(self) -> int:
        """The number of users. On a point-to-point link each stream counts as one."""
        return self.layout.user_count

    @property
    def decodings(self) -> list[Decoding]:
        """Who decodes what, in the order of the equalizer's rows.

        The first ones are the streams in their order, each by its own user. The further decodings
        of NOMA and of a common stream follow.
        """
        return list(self.layout.decodings)

    @cached_property
    def layout(self) -> Layout:
        """The decodings as index arrays. This is internal, and may change between releases."""
        return links.layout(self)

    @cached_property
    def usable_channel(self) -> Array:
        """H with zeros for the emitters that get no light. This is internal, like `layout`."""
        light = np.repeat(self.color_shares, self.emitter_count // self._color_count)
        if self.offset is not None:
            light = self.per_emitter("offset", self.offset)
        return self.channel * (light > 0)

    @cached_property
    def color_shares(self) -> Array:
        """Each colour's nominal share of the optical power. They sum to 1; white LEDs have one."""
        equal = np.ones(self._color_count)
        ratio = equal if self.color_ratio is None else np.asarray(self.color_ratio)
        if self.offset is not None:
            offsets = self.per_emitter("offset", self.offset)
            ratio = offsets.reshape(self._color_count, -1).sum(1)
        elif self.color is not None and self.color.white is not None:
            ratio = self.color.white.shares
        return checks.array("color_ratio", ratio / ratio.sum())

    @property
    def symbol_peak(self) -> float:
        """The largest PAM level, d = M - 1."""
        return self.pam_order - 1.0

    @property
    def symbol_variance(self) -> float:
        """The variance of a PAM symbol, r = (M² - 1) / 3."""
        return (self.pam_order**2 - 1) / 3

    @cached_property
    def mean_offset(self) -> float:
        """The mean offset per emitter: β P_T / `emitter_count`, or the mean of a fixed `offset`."""
        if self.total_power is None:
            return float(self.per_emitter("offset", np.asarray(self.offset)).mean())
        return self.dimming * self.total_power / self.emitter_count

    @property
    def goal(self) -> str:
        """The name of the goal, as given to `maximize` or to `minimize`."""
        return self.maximize or self.minimize or "sum_mse"

    @cached_property
    def robust(self) -> bool:
        """Whether there is `uncertainty`, so the goal is the worst case over channel errors."""
        return bool(np.any(self.uncertainty))

    @property
    def efficacy(self) -> Array | None:
        """Each colour's lumens per optical watt, from `color` or the room; None without them."""
        if self.color is not None:
            return self.color.efficacy
        if self.room is None or self.room.efficacy is None:
            return None
        return checks.each("efficacy", np.asarray(self.room.efficacy), self._color_count, "colour")

    def lux_per_watt(self) -> Array:
        """Compute the linear map from the offsets to the illuminance on the room's work plane.

        Returns:
            A matrix of shape (grid points, emitters), in lux per optical watt. The points are
            those of `Room.lux_grid`, with x varying fastest.

        Raises:
            InputError: If there is no room, or no efficacy.

        Example:
            >>> import jtod
            >>> office = jtod.load("office")
            >>> office = office.replace(room=office.room.replace(reflections=0))
            >>> office.lux_per_watt().shape
            (400, 9)
        """
        if self.room is None or self.efficacy is None:
            raise InputError(
                "illuminance needs a room with an efficacy, in lumens per optical watt,"
                " or a room and a color"
            )
        return np.kron(self.efficacy, self.room.irradiance)

    def per_emitter(self, name: str, values: ArrayLike) -> Array:
        """Expand values to one per emitter, as a constraint on P or b needs them.

        Args:
            name: What to call the values in an error message.
            values: One number, one per LED (repeated for each colour) or one per emitter.

        Returns:
            An array of shape (emitters,).

        Raises:
            InputError: If `values` has any other shape.

        Example:
            >>> import jtod
            >>> rgb = jtod.Scenario(gains=[[1, 1]], crosstalk=0, thermal_variance=1, total_power=6)
            >>> rgb.per_emitter("limit", [4, 5]).tolist()
            [4, 5, 4, 5, 4, 5]
        """
        given = np.asarray(values)
        led_count = self.emitter_count // self._color_count
        if given.shape == (led_count,):
            return np.tile(given, self._color_count)
        noun = f"LED ({led_count}) or per emitter" if self._color_count > 1 else "LED"
        return checks.each(name, given, self.emitter_count, noun)

    @property
    def _color_count(self) -> int:
        return self._crosstalk_matrix.shape[1]

    @cached_property
    def _crosstalk_matrix(self) -> Array:
        """C, of shape (filters, colours)."""
        if self.color is not None:
            return self.color.crosstalk
        if self.crosstalk is None:
            return np.ones((1, 1))
        if isinstance(self.crosstalk, float):
            xi = self.crosstalk
            return np.array([[1 - xi, xi, 0], [xi, 1 - 2 * xi, xi], [0, xi, 1 - xi]])
        return np.asarray(self.crosstalk)

    def _check_gains(self) -> None:
        if self.room is not None:
            if self.gains is not None and not np.array_equal(self.gains, self.room.gains):
                raise InputError("give gains or a room, not both")
            object.__setattr__(self, "gains", self.room.gains)
        if self.gains is None:
            raise InputError("gains is required, or a room in its place")
        shape = np.multiply(self._crosstalk_matrix.shape, np.shape(self.gains))
        limits.check_shape("the channel", tuple(shape))
        if not self.channel.any():
            self._refuse_gains("gains are all zero: no light reaches any detector")

    def _refuse_gains(self, fault: str) -> None:
        """Refuse gains that are out of range. A room's value in another unit may be the cause."""
        causes = units.about_room(self.room) if self.room else ()
        raise InputError("; ".join([fault, *causes]))

    def _check_link(self) -> None:
        if self.layout.has_separate_receivers and self.robust:
            links.require_paper_downlink(self, "the robust design (uncertainty)")
        checks.each("uncertainty", np.asarray(self.uncertainty), self.user_count, "user")
        if np.asarray(self.uncertainty).max() >= 1:
            raise InputError("uncertainty must be below 1, or the channel may vanish")

    def _check_lighting(self) -> None:
        if self.offset is None and self.total_power is None:
            raise InputError("total_power is required, or an offset in its place")
        if self.offset is not None:
            for key, default in POWER_DEFAULTS.items():
                if plain(getattr(self, key)) != default:
                    raise InputError(f"offset fixes the light, so {key} cannot be set with it")
            if not np.any(self.offset):
                raise InputError("offset is zero for every LED")
        power = self.mean_offset * self.emitter_count
        if not all(_MIN_MAGNITUDE < x < _MAX_MAGNITUDE for x in (self.channel.max(), power)):
            self._refuse_gains(
                "gains and total_power must lie between 1e-60 and 1e60; change units"
            )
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
        given = {key: getattr(self, key) for key in RESET_BY["color"]}
        given["the room's efficacy"] = self.room and self.room.efficacy
        for key, value in given.items():
            if value is not None:
                raise InputError(f"{key} follows from color, so it cannot be set with it")
        if color.tolerance and (self.constraints or {}).get("color_tolerance", False) is not False:
            raise InputError("give the color's tolerance or a color_tolerance constraint, not both")
        if self.offset is not None:
            check_fixed_offset(color, self.per_emitter("offset", self.offset))
        elif color.white is None:
            raise InputError("color needs a temperature, unless an offset fixes the light")

    def _check_goal(self) -> None:
        goal = f"{'maximize' if self.maximize else 'minimize'} = {self.goal!r}"
        if self.weights is not None:
            if not GOALS[self.goal].weighted:
                names = ", ".join(name for name in GOALS if GOALS[name].weighted)
                raise InputError(f"weights are for {names}, not for {goal}")
            self._check_weights(np.asarray(self.weights))
        is_one_filter = len(self.layout.stage_heard) == 1 and not self.noise_streams
        if GOALS[self.goal].uses_eigenvalues and (
            self.layout.is_paper_downlink or not is_one_filter
        ):
            raise InputError(f"{goal} needs a full equalizer; on a downlink use geometric_mse")
        if self.minimize != "dimming":
            if self.mse_target is not None:
                raise InputError(f"mse_target is for minimize = 'dimming', not for {goal}")
            return
        if self.mse_target is None:
            raise InputError(f"{goal} needs mse_target")
        if self.dimming != 1 or self.offset is not None:
            key = "dimming" if self.offset is None else "offset"
            raise InputError(f"{key} cannot be set with {goal}, which chooses it")
        unlit_mse = self.layout.decoded_count * self.symbol_variance
        if self.mse_target >= unlit_mse:
            raise InputError(
                f"mse_target must be below {unlit_mse:g}, the MSE with no light at all"
            )

    def _check_samples(self) -> None:
        if self.samples is None:
            return
        if self.robust:
            raise InputError("give samples or uncertainty, not both: each is a model of the errors")
        if self.tail != 1 and GOALS[self.goal].uses_eigenvalues:
            raise InputError(
                "tail is not offered for 'determinant', which takes the mean covariance"
            )
        if isinstance(self.samples, Sampling):
            check_recipe(self.samples, self)
            count = self.samples.count
        else:
            sample_checks.check_shape(self.sample_gains, np.asarray(self.gains).shape)
            count = len(self.sample_gains)
            largest = self.sample_gains.max() * self.responsivity
            if largest > _MAX_MAGNITUDE:
                raise InputError("the samples must be below 1e60; change units")
        rows = max(len(self.channel), len(self.layout.decodings))
        limits.check_samples(count, rows * max(*self.channel.shape, self.stream_count))

    def _find_doubts(self) -> Iterator[str]:
        return about_samples(self)

    def _check_weights(self, weights: Array) -> None:
        layout = self.layout
        is_by_user = weights.shape == (layout.user_count,) and layout.common is None
        if is_by_user or GOALS[self.goal].is_over_users:
            noun = "stream" if layout.is_point_to_point else "user"
            checks.each("weights", weights, layout.user_count, noun)
        else:
            checks.each("weights", weights, layout.decoded_count, "stream")

    def __getstate__(self) -> dict[str, Any]:
        # These large arrays follow from the keys, so a worker need not be sent them.
        return {k: v for k, v in vars(self).items() if k not in ("sample_gains", "sampled")}

    def _repr_html_(self) -> str:
        return html_table("Scenario", [row for row in fields(self).items() if row[1] is not None])


def _refuse_tail(keys: Mapping[str, Any]) -> None:
    """Refuse a `tail` that is set where there are no samples, since it would have no effect."""
    if plain(keys.get("tail", 1)) != 1:
        raise InputError("tail needs samples of the channel")
