"""A `Problem` as a smooth program, in the form that general solvers take."""

import numpy as np

from benchmarks.model import MERIT_PER_BIT

# Under uncertainty every start descends at the first smoothing, and only the best at the others.
SMOOTHINGS = (1e-2, 1e-3, 1e-4)
_COMPLEX_STEP = 1e-30  # Im f(x + ih) / h is the derivative of an analytic f, exact to rounding
_TINY = 1e-100  # keeps the logarithm of a zero rate finite


class Unsuitable(Exception):
    """The peer does not take a problem of this kind or size."""


class Epigraph:
    """The rates without kinks, as linear functions of v = (the decodings' merits, y).

    The variables y are a level for each stream that has several decodings, which is at most the
    merit of each; then those of the tails; then, with several listeners, a level that is at least
    the merit of each; then the users' shares of a common stream; then, for a worst-case goal, a
    level that is at most the merit of each user. The constraints are `rows @ v >= least`, and
    `sum_rate @ v` is the sum rate in bits.

    With a `tail` below 1, a stream's merit is t - mean(u) / tail. Here t is a threshold, and each
    sample has a shortfall u that is at least 0 and at least t less the sample's merit.
    """

    def __init__(self, problem, tail=1):
        p, users = problem, problem.users
        self.merit_count = len(p.receivers.decodings)
        numbers = np.arange(self.merit_count).reshape(p.sample_count, -1)
        groups = [group for decodings in p.of_stream for group in numbers[:, decodings]]
        self.repeated = [group for group in groups if len(group) > 1]
        self.share_count, self.worst = users.count * users.has_common, p.worst
        self.tail, self.tail_count = tail, p.shape[1] * (tail < 1)
        self.lower = [-np.inf] * (len(self.repeated) + self.tail_count)
        self.lower += [0] * (self.tail_count * p.sample_count)
        self.lower += [-np.inf] * (len(p.overheard) > 1) + [0] * self.share_count
        self.lower += [-np.inf] * p.worst
        self.size = len(self.lower)
        v = np.eye(self.merit_count + self.size)
        y = iter(v[self.merit_count :])

        streams = np.array([next(y) if len(group) > 1 else v[group[0]] for group in groups])
        pairs = zip(groups, streams, strict=True)
        rows = [v[i] - level for group, level in pairs if len(group) > 1 for i in group]
        streams = streams.reshape(p.shape[1], p.sample_count, -1)
        if self.tail_count:
            thresholds = np.array([next(y) for _ in streams])
            shortfalls = np.array([[next(y) for _ in samples] for samples in streams])
            rows += list(np.vstack(shortfalls + streams - thresholds[:, None]))
            streams = thresholds - shortfalls.mean(1) / tail
        else:
            streams = streams.mean(1)
        self.listeners = [v[numbers[:, heard]].sum(1).mean(0) for heard in p.overheard]
        overheard = sum(self.listeners)
        if len(self.listeners) > 1:
            overheard = next(y)
            rows += [overheard - listener for listener in self.listeners]
        private = streams[: len(users.owners)]
        # A rate goal is over users, and an MSE goal over streams.
        self.users = np.eye(users.count)[users.owners].T @ private if p.rate else private
        self.common = streams[-1]
        if users.has_common:
            shares = np.array([next(y) for _ in range(users.count)])
            self.users = self.users + shares
            rows.append(self.common - shares.sum(0))
        if p.worst:
            rows += list(self.users - next(y))
        floored = np.flatnonzero(p.rate_floor)
        self.least = np.append(np.zeros(len(rows)), MERIT_PER_BIT * p.rate_floor[floored])
        self.rows = np.reshape([*rows, *self.users[floored]], (-1, len(v)))
        self.sum_rate = (self.users.sum(0) - overheard) / MERIT_PER_BIT

    def start(self, merits):
        """The y with each level and each tail as tight as it can be, and equal shares."""
        levels = [merits[group].min() for group in self.repeated]
        if self.tail_count:
            streams = merits.reshape(-1, self.tail_count).T
            thresholds = np.quantile(streams, self.tail, axis=1, method="inverted_cdf")
            levels += [*thresholds, *np.maximum(thresholds[:, None] - streams, 0).ravel()]
        if len(self.listeners) > 1:
            levels.append(max(listener[: len(merits)] @ merits for listener in self.listeners))
        v = np.concatenate([merits, levels, np.zeros(self.size - len(levels))])
        if self.share_count:
            v[len(merits) + len(levels) :][: self.share_count] = self.common @ v / self.share_count
        if self.worst:
            v[-1] = (self.users @ v).min()
        return v[len(merits) :]


class Program:
    """The smooth program in z = (P⁺, P⁻, b, y), whose lighting constraints are linear.

    It has b only if the offsets are neither fixed nor equal to the swings, and y is that of the
    `Epigraph`. A sum of MSEs or rates that cannot be negative is taken by its logarithm.

    A tail has two forms. With `smooth_tail` it is in the epigraph, at the price of a variable and a
    constraint for each user and sample. Otherwise the samples are sorted at each point, which keeps
    the program small but gives it kinks.
    """

    def __init__(self, problem, most=np.inf, smooth_tail=False):
        p = self.problem = problem
        if smooth_tail and p.tail == 1:
            raise Unsuitable  # the two forms are the same
        self.sorts = p.tail < 1 and not smooth_tail
        self.smoothing, self.diagonal = SMOOTHINGS[0], p.link == "uplink"
        N, self.width = p.shape[0], 1 if self.diagonal else p.shape[1]
        self.half, self.epigraph = N * self.width, Epigraph(p, p.tail if smooth_tail else 1)
        self.free = not (p.stock or p.fixed)
        self.first_y = 2 * self.half + N * self.free
        self.size = self.first_y + self.epigraph.size
        if self.size > most:
            raise Unsuitable
        self.has_budget = np.isfinite(p.budget)
        self.has_led_budget = np.isfinite(p.led_budget)
        self.has_margins = self.has_budget or self.has_led_budget or len(self.epigraph.rows) > 0
        has_terms = p.swing_price or p.targets is not None
        self.logarithmic = not (p.formula or has_terms or p.has_listener or self.epigraph.size)
        self.lower = np.append(np.zeros(self.first_y), self.epigraph.lower)
        swing = np.zeros((N, self.size))
        swing[:, : 2 * self.half] = np.tile(np.repeat(np.eye(N), self.width, 1), 2)
        self.prices = p.swing_price * swing.sum(0)  # Σ |P| is linear in z
        self.light = np.eye(N, self.size, 2 * self.half) if self.free else swing * (not p.fixed)
        self.bias = p.even * p.fixed  # b = light z + bias

        equal, below = [(p.member @ self.light, p.totals)], []
        if p.fixed:
            equal, below = [], [(swing, p.headroom(p.even))]
        elif self.free:
            below = [(swing - self.light, -p.floor), (-p.lux @ self.light, -np.ones(len(p.lux)))]
            below += [] if p.peak is None else [(swing + self.light, p.peak)]
        if len(p.nulls) or len(p.leaks):
            signed = np.eye(self.half, self.size) - np.eye(self.half, self.size, self.half)
            leaks = np.kron(np.vstack([p.leaks, -p.leaks]), np.eye(self.width)) @ signed
            below.append((leaks, np.ones(len(leaks))))
            equal.append((p.nulls @ signed, np.zeros(len(p.nulls))))
        self.equal, self.below = self._stack(equal), self._stack(below)
        self._last = None, None

    def _stack(self, rows):
        left, right = zip((np.zeros((0, self.size)), []), *rows, strict=True)
        return np.vstack(left), np.concatenate(right)

    def pack(self, P, b):
        p, entries = self.problem, P.diagonal()[:, None] if self.diagonal else P
        z = np.maximum([entries, -entries], 0)
        if p.stock:  # what is left of the offset goes to both signs
            z += np.maximum(b - z.sum((0, 2)), 0)[:, None] / (2 * self.width)
        y = self.epigraph.start(self._merits(p.errors(P, b)[0])[0]) if self.epigraph.size else []
        return np.concatenate([z.ravel(), b if self.free else [], y])

    def unpack(self, z):
        P = z[: self.half] - z[self.half : 2 * self.half]
        P = np.diag(P) if self.diagonal else P.reshape(-1, self.width)
        return P, self.light @ z + self.bias

    def _at(self, z):
        """P, the errors and their gradients. A solver asks for several things at each point."""
        if (point := (z.tobytes(), self.smoothing)) != self._last[0]:
            P, b = self.unpack(z)
            self._last = point, (P, *self.problem.errors(P, b, self.smoothing))
        return self._last[1]

    def _chain(self, by_precoder, by_offset):
        signed = by_precoder.diagonal(0, -2, -1) if self.diagonal else by_precoder
        signed, gradient = signed.reshape(*by_offset.shape[:-1], -1), by_offset @ self.light
        gradient[..., : self.half] += signed
        gradient[..., self.half : 2 * self.half] -= signed
        return gradient

    def _merits(self, errors):
        """The merits in v, and their slopes in the errors."""
        merits, slopes = self.problem.merits(errors)
        if self.sorts:
            factors = self.problem.tail_factors(merits)
            return factors * merits, factors * slopes
        return merits, slopes

    def _variables(self, z):
        """v, and a function from rows to the gradient of rows @ v."""
        _, errors, gradients = self._at(z)
        merits, slopes = self._merits(errors)

        def gradient(rows):
            found = self._chain(*gradients(rows[..., : len(errors)] * slopes))
            found[..., self.first_y :] = rows[..., len(errors) :]
            return found

        return np.concatenate([merits, z[self.first_y :]]), gradient

    def _power(self, z):
        """‖P‖² and its gradient."""
        P = self._at(z)[0]
        return np.sum(P * P), self._chain(2 * P, np.zeros(len(P)))

    def objective(self, z):
        """The value and its gradient."""
        value, gradient = self._unpriced_objective(z)
        if self.problem.swing_price:
            return value + self.prices @ z, gradient + self.prices
        return value, gradient

    def _unpriced_objective(self, z):
        p = self.problem
        if p.worst:
            last = np.eye(1, self.size, self.size - 1)[0]
            if p.formula:
                return self._formula(z, z[-1] / MERIT_PER_BIT, last / MERIT_PER_BIT)
            return -z[-1], -last
        if not p.rate:
            _, errors, gradients = self._at(z)
            total = errors.sum()
            return np.log(total), self._chain(*gradients(np.full(len(errors), 1 / total)))
        v, gradient = self._variables(z)
        if p.geometric:
            users = np.abs(self.epigraph.users @ v) + _TINY
            return -np.log(users).mean(), gradient(-1 / (len(users) * users) @ self.epigraph.users)
        if p.targets is not None:
            rows = self.epigraph.users / MERIT_PER_BIT
            misses = rows @ v - p.targets
            return self._formula(z, -misses @ misses, gradient(-2 * misses @ rows))
        rate, rate_gradient = self.epigraph.sum_rate @ v, gradient(self.epigraph.sum_rate)
        if self.logarithmic:
            rate = abs(rate) + _TINY
            return -np.log(rate), rate_gradient / -rate
        return self._formula(z, rate, rate_gradient)

    def _formula(self, z, rate, rate_gradient):
        """The cost of a rate, and its gradient."""
        p = self.problem
        if not p.formula:
            return -rate, -rate_gradient
        power, power_gradient = self._power(z)
        by_rate = p.formula(rate + 1j * _COMPLEX_STEP, power).imag / _COMPLEX_STEP
        by_power = p.formula(rate, power + 1j * _COMPLEX_STEP).imag / _COMPLEX_STEP
        return p.formula(rate, power), by_rate * rate_gradient + by_power * power_gradient

    def margins(self, z):
        """The non-linear constraints, which must not be negative: the epigraph's and budgets."""
        margins = self.epigraph.rows @ self._variables(z)[0] - self.epigraph.least
        if self.has_led_budget:
            P = self._at(z)[0]
            margins = np.append(margins, 1 - np.vecdot(P, P) / self.problem.led_budget)
        if self.has_budget:
            return np.append(margins, 1 - self._power(z)[0] / self.problem.budget)
        return margins

    def margins_jacobian(self, z):
        rows = self.epigraph.rows
        parts = [self._variables(z)[1](rows)] if len(rows) else []
        if self.has_led_budget:
            P = self._at(z)[0]
            by_precoder = np.eye(len(P))[:, :, None] * P * (-2 / self.problem.led_budget)
            parts.append(self._chain(by_precoder, np.zeros((len(P), len(P)))))
        parts += [self._power(z)[1] / -self.problem.budget] if self.has_budget else []
        return np.vstack(parts)
