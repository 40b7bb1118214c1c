"""The problem as a researcher would write it in NumPy. It takes only its data from jtod.

Offsets are in units of their mean and precoders in units of that over d, so that an emitter's swing
is its row's 1-norm. Noise is in units of σ², and an "error" is an MSE over r. A "merit" is
ln(1 + SINR / Γ), which is a rate times `MERIT_PER_BIT`; for an MSE goal Γ is 1. "Power" is ‖P‖².
"""

from typing import NamedTuple

import numpy as np

from benchmarks import worst_case
from benchmarks.decodings import Decoding, Receivers, Users, key

GOALS = ("sum_mse", "max_mse", "sum_rate", "min_rate", "geometric_rate")
NEAR = 1e-3
MERIT_PER_BIT = np.log(4)
_FEASIBLE = 1e-5
_LEAK_TOLERANCE = 1e-4  # of the noise's amplitude
_FLOOR_TOLERANCE = 1e-4  # bits. Falling this far short of a rate floor gains less than `NEAR`


def supported(s):
    """Whether `Problem` states the whole of this scenario."""
    if s.goal not in (GOALS[:1] if s.robust else GOALS) or s.weights is not None:
        return False
    if key(s, "detectors_per_user") is not None and len(s.color_shares) > 1:
        return False
    users, limits = Users(s), s.constraints or {}
    if s.goal == "geometric_rate" and users.has_common:
        return False
    if key(s, "samples") is not None and not _supports_samples(s, users):
        return False
    known = {"min_illuminance"}
    if s.maximize:
        known.add("min_rate")
    if s.link == "downlink" and not s.robust:
        known.add("zero_forcing")
    budget = limits.get("electrical_power")
    if isinstance(budget, dict) and not budget.get("include_offset", True):
        known.add("electrical_power")
    has_rates_if_needed = bool(s.maximize) or users.access == "linear"
    has_all_streams = users.stream_count == s.stream_count
    return s.thermal_variance > 0 and set(limits) <= known and has_rates_if_needed & has_all_streams


def _supports_samples(s, users):
    """One colour, and a tail only of rates, where each user has one stream and decodes no other."""
    if len(s.color_shares) > 1 or s.robust or s.goal == "max_mse":
        return False
    return s.tail == 1 or (bool(s.maximize) and len(users.decodings()) == users.count)


class Terms(NamedTuple):
    """What a rate problem has beyond its scenario and its formula. By default there is nothing."""

    swing_price: float = 0  # the cost of a unit of Σ |P|
    led_budget: float = np.inf  # the most power of each emitter
    leaks: np.ndarray | None = None  # rows of a channel at which no stream may exceed the noise
    targets: np.ndarray | None = None  # -‖the users' rates - these‖² replaces the sum rate


class Problem:
    """A scenario's goal and constraints. A cost is the goal's value, negated for a rate.

    With samples of the channel, each rate and MSE is its mean over them, or over their `tail`.

    Args:
        scenario: One that is `supported`.
        formula: For the goal `sum_rate` or `min_rate`, the cost as a function of that rate and of
            the power. It may use only arithmetic, so that it takes numbers and symbols alike.
        listener: An eavesdropper's row of the channel. The rate at which it could decode each
            stream, free of interference, is taken off the sum rate. With several rows, the
            eavesdropper with the highest total counts.
        terms: Further `Terms`.
    """

    def __init__(self, scenario, formula=None, listener=None, terms=None):
        s = self.scenario = scenario
        self.terms = terms
        self.swing_price, self.led_budget, leaks, self.targets = terms or Terms()
        self.users, self.formula, self.link = Users(s), formula, s.link
        self.shape = s.emitter_count, self.users.stream_count
        self.rate, self.worst = s.goal.endswith("rate"), s.goal in ("max_mse", "min_rate")
        self.geometric, self.tail = s.goal == "geometric_rate", key(s, "tail", 1)
        self.gap = s.snr_gap if self.rate else 1
        signal = s.mean_offset / s.symbol_peak * np.sqrt(s.symbol_variance / s.thermal_variance)
        self.H, self.shot = signal * s.channel, s.shot_factor * s.mean_offset / signal
        self.leaks = np.zeros((0, self.shape[0])) if leaks is None else signal * leaks
        self.radii = np.asarray(s.uncertainty) * np.linalg.norm(self.H, axis=1)

        has_samples = key(s, "samples") is not None
        samples = s.responsivity * s.sample_gains if has_samples else s.channel[None]
        decodings, streams = self.users.decodings(), range(self.shape[1])
        self.sample_count = len(samples)
        self.of_stream = [[i for i, d in enumerate(decodings) if d.stream == j] for j in streams]
        self.has_listener = listener is not None
        self.overheard = []  # the decodings of each listener, which come last
        for row in np.atleast_2d(listener) if self.has_listener else ():
            self.overheard.append([len(decodings) + j for j in streams])
            decodings += [Decoding((samples.shape[1],), j, (j,)) for j in streams]
            samples = np.insert(samples, samples.shape[1], row, axis=1)
        self.receivers = Receivers(decodings, signal * samples, self.shot, self.shape[1])
        self._read_lighting()
        self._read_limits()
        is_limited = self.rate_floor.any() or np.isfinite(self.budget) or len(self.nulls)
        is_extended = formula or self.has_listener or terms
        # The paper's kind of problem: a goal over streams that are decoded once, under lighting.
        has_user_per_stream = len(decodings) == self.users.count
        self.plain = has_user_per_stream and not (is_limited or is_extended)

    def _read_lighting(self):
        s, N = self.scenario, self.shape[0]
        colors, unit = len(s.color_shares), s.mean_offset
        self.member, self.totals = np.repeat(np.eye(colors), N // colors, 1), N * s.color_shares
        self.fixed = s.offset is not None
        self.even = colors * s.color_shares @ self.member
        if self.fixed:
            self.even = s.per_emitter("offset", s.offset) / unit
        self.floor = s.per_emitter("led_floor", s.led_floor) / unit
        self.peak = None if s.led_peak is None else s.per_emitter("led_peak", s.led_peak) / unit
        least = self._limit("min_illuminance", "lux", None)
        self.lux = unit / least * s.lux_per_watt() if least else np.zeros((0, N))
        self.stock = not (self.fixed or least or self.floor.any()) and self.peak is None

    def _read_limits(self):
        s, users = self.scenario, self.users
        self.rate_floor = np.ones(users.count) * self._limit("min_rate", "bits", 0)
        power_unit = s.symbol_variance * (s.mean_offset / s.symbol_peak) ** 2
        self.budget = self._limit("electrical_power", "budget", np.inf) / power_unit
        nulls = []  # block diagonalisation is `nulls @ P.ravel() == 0`
        if (s.constraints or {}).get("zero_forcing", False) is not False:
            for stream, owner in enumerate(users.owners):
                others = np.delete(self.H, users.rows[owner], axis=0)
                column = np.eye(self.shape[1])[stream]
                nulls += [np.kron(row / row.max(), column) for row in others if row.any()]
        self.nulls = np.reshape(nulls, (len(nulls), np.prod(self.shape)))

    def _limit(self, name, argument, default):
        value = (self.scenario.constraints or {}).get(name, default)
        return value[argument] if isinstance(value, dict) else value

    def point(self, design):
        """A jtod design's (P, b), in these units."""
        unit = self.scenario.mean_offset
        return design.precoder * self.scenario.symbol_peak / unit, design.offset / unit

    def physical(self, P, b):
        """(P, b) in the scenario's units."""
        unit = self.scenario.mean_offset
        return P * unit / self.scenario.symbol_peak, b * unit

    def headroom(self, b):
        return np.minimum(b - self.floor, np.inf if self.peak is None else self.peak - b)

    def within_budget(self, P):
        P = P / np.sqrt(np.maximum(1, np.vecdot(P, P) / self.led_budget))[:, None]
        return P / np.sqrt(max(1, np.sum(P * P) / self.budget))

    def errors(self, P, b, smoothing=0.0):
        """The decodings' errors, and a function from weights to the gradients of the weighted sum.

        A stack of weights gives a stack of gradients. Under uncertainty the errors are the worst.
        """
        if self.scenario.robust:
            return worst_case.smoothed(self, P, b, smoothing)
        errors, R, products = self.receivers(P, b)

        def gradients(weights):
            response, shot_gain, _ = products()
            return 2 * (response.T * weights[..., None, :]) @ R, self.shot * weights @ shot_gain

        return errors, gradients

    def merits(self, errors):
        """Each decoding's merit, and its slope in the error."""
        total = self.gap - 1 + 1 / errors  # Γ + SINR
        return np.log(total / self.gap), -1 / (total * errors**2)

    def tail_factors(self, rates):
        """Factors that turn the mean over the samples into the mean of each stream's lowest rates.

        They have the shape of `rates`, which is (samples, streams), or that flattened.
        """
        count = self.sample_count
        in_tail = np.clip(self.tail * count - np.arange(count), 0, 1)  # the last counts in part
        order = rates.reshape(count, -1).argsort(0)
        factors = np.empty(order.shape)
        factors[order, np.arange(order.shape[1])] = in_tail[:, None] / self.tail
        return factors.reshape(rates.shape)

    def rates(self, errors):
        """Each user's rate from its own streams, the common stream's rate, and the listener's."""
        bits = self.merits(errors)[0].reshape(self.sample_count, -1) / MERIT_PER_BIT
        streams = np.column_stack([bits[:, decodings].min(1) for decodings in self.of_stream])
        streams = np.mean(self.tail_factors(streams) * streams, axis=0)
        own, common = np.split(streams, [len(self.users.owners)])
        overheard = max((bits[:, heard].mean(0).sum() for heard in self.overheard), default=0)
        return np.bincount(self.users.owners, own), common.sum(), overheard

    def cost(self, errors, P):
        """The cost, whether or not the rate floors are met."""
        if not self.rate:
            mse = self.scenario.symbol_variance * errors.reshape(self.sample_count, -1).mean(0)
            return mse.max() if self.worst else mse.sum()
        rate = self._goal_rate(*self.rates(errors))
        cost = self.formula(rate, np.sum(P * P)) if self.formula else -rate
        return cost + self.swing_price * np.abs(P).sum()

    def _goal_rate(self, own, common, overheard):
        if self.worst:  # the common rate meets the floors, then fills the lowest rates to one level
            needed = np.maximum(self.rate_floor - own, 0)
            totals = np.cumsum(np.sort(own + needed)) + common - needed.sum()
            return (totals / np.arange(1, len(own) + 1)).min()
        if self.geometric:
            return np.prod(np.maximum(own, 0)) ** (1 / len(own))
        if self.targets is not None:
            return -np.sum((own - self.targets) ** 2)
        return own.sum() + common - overheard

    def judge(self, P, b):
        """The true cost once P is cut to the LEDs' range and the budget; infinite if infeasible."""
        room, swing = self.headroom(b), np.abs(P).sum(1)
        light = b - self.even if self.fixed else (self.member @ b - self.totals) / len(b)
        stray = P[~np.eye(len(P), dtype=bool)] if self.link == "uplink" else self.nulls @ P.ravel()
        misses = np.concatenate([np.abs(light), np.abs(stray), -room, 1 - self.lux @ b, 0 * swing])
        if not (misses <= _FEASIBLE).all():
            return np.inf
        P = P * np.minimum(1, np.maximum(room, 0) / np.maximum(swing, 1e-300))[:, None]
        P = self.within_budget(P)
        if (np.abs(self.leaks @ P) > 1 + _LEAK_TOLERANCE).any():
            return np.inf
        errors = worst_case.exact(self, P, b) if self.scenario.robust else self.receivers(P, b)[0]
        own, common, _ = self.rates(errors)
        if np.maximum(self.rate_floor - own, 0).sum() > common + _FLOOR_TOLERANCE:
            return np.inf
        return self.cost(errors, P)


def reaches(cost, best):
    """Whether a cost is finite, and within 0.1 % of the best."""
    return (cost < np.inf) & (cost <= best + NEAR * abs(best))
