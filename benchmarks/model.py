"""The problem as a researcher would write it in NumPy. It takes only its data from jtod.

Offsets are in units of their mean and precoders in units of that over d, so that an emitter's swing
is its row's 1-norm. Noise is in units of σ², and an "error" is an MSE over r.
"""

from itertools import islice

import numpy as np
from scipy.linalg import qr

from benchmarks import worst_case

GOALS = ("sum_mse", "max_mse", "sum_rate", "min_rate")
NEAR = 1e-3
_FEASIBLE = 1e-5


def supported(s):
    """Whether `Problem` states the whole of this scenario."""
    goals = GOALS[:1] if s.robust else GOALS
    extras = set(s.constraints or ()) - {"min_illuminance"}
    return s.goal in goals and s.weights is None and s.thermal_variance > 0 and not extras


class Problem:
    """A scenario's goal and constraints. A cost is the goal's value, negated for a rate."""

    def __init__(self, scenario):
        s = self.scenario = scenario
        N, unit = s.emitter_count, s.mean_offset
        self.shape, self.link = (N, s.stream_count), s.link
        self.rate, self.worst = s.goal.endswith("rate"), s.goal in ("max_mse", "min_rate")
        signal = unit / s.symbol_peak * np.sqrt(s.symbol_variance / s.thermal_variance)
        self.H, self.shot = signal * s.channel, s.shot_factor * unit / signal
        self.radii = np.asarray(s.uncertainty) * np.linalg.norm(self.H, axis=1)

        colors = len(s.color_shares)
        self.member, self.totals = np.repeat(np.eye(colors), N // colors, 1), N * s.color_shares
        self.fixed = s.offset is not None
        self.even = colors * s.color_shares @ self.member
        if self.fixed:
            self.even = s.per_emitter("offset", s.offset) / unit
        self.floor = s.per_emitter("led_floor", s.led_floor) / unit
        self.peak = None if s.led_peak is None else s.per_emitter("led_peak", s.led_peak) / unit
        least = (s.constraints or {}).get("min_illuminance")
        least = least["lux"] if isinstance(least, dict) else least
        self.lux = unit / least * s.lux_per_watt() if least else np.zeros((0, N))
        self.stock = not (self.fixed or least or self.floor.any()) and self.peak is None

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

    def receiver(self, P, b):
        """The Wiener filter G, the residual G H P - I, and each stream's error."""
        A, noise, identity = self.H @ P, 1 + self.shot * (self.H @ b), np.eye(self.shape[1])
        if self.link == "downlink":
            g = A.diagonal() / ((A * A).sum(1) + noise)
            R = g[:, None] * A - identity
            return g * identity, R, (R * R).sum(1) + g * g * noise
        weighted = A.T / noise
        E = np.linalg.inv(identity + weighted @ A)
        return E @ weighted, -E, E.diagonal()

    def errors(self, P, b, smoothing=0.0):
        """The errors, and a function from weights to the gradients of their weighted sum.

        A stack of weights gives a stack of gradients. Under uncertainty the errors are the worst.
        """
        if self.scenario.robust:
            return worst_case.smoothed(self, P, b, smoothing)
        G, R, errors = self.receiver(P, b)

        def gradients(weights):
            by_precoder = 2 * ((G @ self.H).T * weights[..., None, :]) @ R
            return by_precoder, self.shot * weights @ (G * G) @ self.H

        return errors, gradients

    def scores(self, errors):
        """Each stream's cost, and its slope in the stream's error."""
        r, gap = self.scenario.symbol_variance, self.scenario.snr_gap
        if not self.rate:
            return r * errors, np.full_like(errors, r)
        ratio = 1 + (1 / errors - 1) / gap
        return -np.log2(ratio) / 2, 1 / (2 * np.log(2) * gap * ratio * errors**2)

    def cost(self, errors):
        scores = self.scores(errors)[0]
        return scores.max() if self.worst else scores.sum()

    def judge(self, P, b):
        """The true cost once P is cut to the LEDs' range; infinite if the light is wrong."""
        room, swing = self.headroom(b), np.abs(P).sum(1)
        light = b - self.even if self.fixed else (self.member @ b - self.totals) / len(b)
        stray = P[~np.eye(len(P), dtype=bool)] if self.link == "uplink" else []
        misses = np.concatenate([np.abs(light), np.abs(stray), -room, 1 - self.lux @ b, 0 * swing])
        if not (misses <= _FEASIBLE).all():
            return np.inf
        P = P * np.minimum(1, np.maximum(room, 0) / np.maximum(swing, 1e-300))[:, None]
        if self.scenario.robust:
            return self.cost(worst_case.exact(self, P, b))
        return self.cost(self.receiver(P, b)[2])

    def starts(self, count):
        """Feasible (P, b) pairs, as large as can be: the usual guesses, then seeded random ones."""
        rng, guesses = np.random.default_rng(0), list(islice(self._guesses(), count))
        guesses += [rng.standard_normal(self.shape) for _ in range(count - len(guesses))]
        return [self._fill(np.diag(P.diagonal()) if self.link == "uplink" else P) for P in guesses]

    def _fill(self, P):
        room = self.headroom(self.even)
        P = P * (room > 0)[:, None]
        swing, room = np.abs(P).sum(1), np.where(room > 0, room, 1)
        if not self.stock:
            return P / ((swing / room).max() or 1), self.even
        mean = (self.member @ swing / self.member.sum(1)) @ self.member  # over each colour
        load = (mean / room).max() or 1
        return P / load, self.even + (swing - mean) / load

    def _guesses(self):
        H, (N, K) = self.H, self.shape
        if self.link == "uplink":
            yield np.eye(K)
            yield np.diag(1 / (1 + np.linalg.norm(H, axis=0)))
            return
        if self.link == "p2p":  # an LED for each stream, then the channel's modes
            yield np.eye(N)[:, qr(H, mode="r", pivoting=True)[1][:K]]
            yield np.linalg.svd(H, full_matrices=False)[2][:K].T
            H = H[qr(H.T, mode="r", pivoting=True)[1][:K]]
        ridge = K / N * (1 + self.shot * H @ self.even).mean()

        def inverse(H, ridge):
            P = np.linalg.solve(H @ H.T + ridge * np.eye(K), H).T
            # A sum rate wants the light shared equally, and the other goals the SINR.
            return P / (np.abs(P).sum(0) + 1e-300) if self.rate and not self.worst else P

        yield inverse(H, ridge)
        yield inverse(H, 30 * ridge)
        yield H.T
        yield (H * (H.max(0) == H)).T + 0.01 * H.T  # each LED serves its nearest detector
        if self.link == "downlink" and self.rate and not self.worst:
            # Give up the users who are hardest to separate.
            order = qr(H.T, mode="r", pivoting=True)[1]
            for served in range(K - 1, max(K - 4, 0), -1):
                yield inverse(H * np.isin(np.arange(K), order[:served])[:, None], ridge)


def reaches(cost, best):
    """Whether a cost is within 0.1 % of the best."""
    return cost <= best + NEAR * abs(best)
