"""The peers that are written in CVXPY. `benchmarks.peers` says how a peer is called."""

import time
from contextlib import suppress
from itertools import islice

import cvxpy as cp
import numpy as np
from scipy import sparse

from benchmarks.model import MERIT_PER_BIT
from benchmarks.program import Epigraph, Program, Unsuitable

ITERATIONS = 1000
# The cost of a unit of merit below a rate floor. It is far above the floors' multipliers.
_SHORTFALL_PRICE = 100
# Uno's interior-point method. Its default, `filtersqp`, can hang here, past any time limit.
_UNO = {"preset": "ipopt", "logger": "SILENT", "primal_tolerance": 1e-6, "max_iterations": 200}


class ConvexSteps:
    """A method that solves one parametrised convex problem again and again. It is compiled once.

    A subclass sets `step` and `parameters`, and has a method `values` for the parameters' values.
    """

    def __init__(self, problem, tolerance, deadline, iterations=ITERATIONS):
        p, (N, K), self.iterations = problem, problem.shape, iterations
        if p.geometric or p.sample_count > 1:
            raise Unsuitable
        self.problem, self.tolerance, self.deadline = p, tolerance, deadline
        P = self.P = cp.diag(cp.Variable(N)) if p.link == "uplink" else cp.Variable((N, K))
        b = self.b = cp.Constant(p.even) if p.fixed else cp.Variable(N)
        swing = cp.sum(cp.abs(P), axis=1)
        self.rules = [swing <= b - p.floor] + ([] if p.fixed else [p.member @ b == p.totals])
        self.rules += [] if p.peak is None else [swing + b <= p.peak]
        self.rules += [p.lux @ b >= 1] if len(p.lux) else []
        self.rules += [p.nulls @ cp.vec(P, order="C") == 0] if len(p.nulls) else []
        self.rules += [cp.sum_squares(P) <= p.budget] if np.isfinite(p.budget) else []

    def iterates(self, P, b):
        p, before = self.problem, np.inf
        while time.process_time() < self.deadline:
            errors, _, products = p.receivers(P, b)
            if abs(before - (cost := p.cost(errors, P))) < self.tolerance * abs(cost):
                return
            values, before = self.values(errors, *products()), cost
            for parameter, value in zip(self.parameters, values, strict=True):
                parameter.value = value
            try:
                self.step.solve("CLARABEL", enforce_dpp=True)
            except cp.SolverError:
                return
            if self.P.value is None:
                return
            P, b = self.P.value, self.b.value
            yield P, b

    def __call__(self, P, b):
        return [(P, b), *islice(self.iterates(P, b), self.iterations)][-1]


class Wmmse(ConvexSteps):
    """The Wiener filter and the streams' weights, then the best (P, b) for those, in turn.

    The channel is a parameter too. For the sum MSE the weights are equal, and this is the
    textbook's alternating loop.
    """

    def __init__(self, problem, *settings):
        if not problem.plain:
            raise Unsuitable
        super().__init__(problem, *settings)
        N, K = problem.shape
        self.parameters = [cp.Parameter(shape) for shape in ((K, N), K, (K, N), K)]
        T, target, shot, thermal = self.parameters
        leak, noise = T @ self.P - cp.diag(target), shot @ self.b + thermal
        if problem.worst:
            goal = cp.max(cp.hstack([cp.sum_squares(leak[k]) for k in range(K)]) + noise)
        else:
            goal = cp.sum_squares(leak) + cp.sum(noise)
        self.step = cp.Problem(cp.Minimize(goal), self.rules)

    def values(self, errors, response, shot_gain, thermal_gain):
        p = self.problem
        weights = -p.merits(errors)[1] if p.rate and not p.worst else np.ones(len(errors))
        weights = weights / (errors.max() if p.worst else weights @ errors)
        root = np.sqrt(weights)
        shot = p.shot * weights[:, None] * shot_gain
        return root[:, None] * response, root, shot, weights * thermal_gain


class Sca(ConvexSteps):
    """Plain successive convex approximation: each SINR t² / y is replaced by its tangent.

    With several detectors the SINR is aᵀ C⁻¹ a, for the signal a and the covariance C of the
    interference and noise. Its tangent is 2 wᵀa - wᵀC w, where w = C⁻¹ a at the current point is
    the Wiener filter over the error. Γ + SINR is taken relative to its current value.
    """

    def __init__(self, problem, *settings):
        p, receivers = problem, problem.receivers
        if p.formula or p.terms or p.scenario.robust:
            raise Unsuitable
        super().__init__(p, *settings)
        epigraph, (D, N) = Epigraph(p), receivers.first_row.shape
        self.parameters = [cp.Parameter(shape) for shape in ((D, N), (D, N), (D, N), D, D)]
        slope, response, shot, constant, current = self.parameters
        signal = cp.sum(cp.multiply(slope, receivers.wanted @ self.P.T), axis=1)
        others = cp.multiply(receivers.heard - receivers.wanted, response @ self.P)
        relative = signal - cp.sum_squares(others, axis=1) - shot @ self.b + constant
        v = cp.Variable(D + epigraph.size, bounds=[np.append([-np.inf] * D, epigraph.lower), None])
        rules = [*self.rules, cp.exp(v[:D] - current) <= relative]
        if p.worst:
            cost = -v[-1]
        elif p.rate:
            cost = -epigraph.sum_rate @ v
        else:
            cost = cp.log_sum_exp(-v)  # an error is exp(-merit)
        least = epigraph.least
        if p.rate_floor.any():  # a start may be below the floors
            shortfall = cp.Variable(nonneg=True)
            cost, least = cost + _SHORTFALL_PRICE * shortfall, least - shortfall * (least > 0)
        rules += [epigraph.rows @ v >= least] if len(epigraph.rows) else []
        self.step = cp.Problem(cp.Minimize(cost), rules)

    def values(self, errors, response, shot_gain, thermal_gain):
        p = self.problem
        total = p.gap - 1 + 1 / errors  # Γ + SINR
        weights = 1 / (errors**2 * total)
        return (
            (2 * errors * weights)[:, None] * response,
            np.sqrt(weights)[:, None] * response,
            p.shot * weights[:, None] * shot_gain,
            p.gap / total - weights * thermal_gain,
            np.log(total / p.gap),
        )


class Uno(Program):
    """CVXPY's own nonlinear interface with Uno, for a sum rate with one detector a decoding."""

    def __init__(self, problem, tolerance, deadline):
        p, receivers = problem, problem.receivers
        super().__init__(p)
        if receivers.width > 1 or self.diagonal or self.epigraph.size or not p.rate:
            raise Unsuitable
        if p.geometric or p.sample_count > 1:
            raise Unsuitable
        z = self.z = cp.Variable(self.size, nonneg=True)
        signed = z[: self.half] - z[self.half : 2 * self.half]
        H = receivers.first_row
        received = self.received = cp.Variable(receivers.heard.shape)  # H P; the Hessian is sparse
        b = self.bias if p.fixed else sparse.csr_array(self.light) @ z
        signal = cp.square(cp.sum(cp.multiply(receivers.wanted, received), axis=1))
        others = cp.multiply(receivers.heard - receivers.wanted, cp.square(received))
        unwanted = cp.sum(others, axis=1) + 1 + p.shot * (H @ b)
        merits = cp.log(unwanted + signal / p.gap) - cp.log(unwanted)

        (A, c), (B, d), epigraph = self.equal, self.below, self.epigraph
        P = cp.reshape(signed, p.shape, order="C")
        rules = [received == H @ P]
        rules += [sparse.csr_array(A) @ z == c] if len(c) else []
        rules += [sparse.csr_array(B) @ z <= d] if len(d) else []
        rules += [epigraph.rows @ merits >= epigraph.least] if len(epigraph.rows) else []
        rate, power = epigraph.sum_rate @ merits, cp.sum(cp.square(signed))
        rules += [power <= p.budget] if self.has_budget else []
        if self.has_led_budget:
            rules += [cp.sum(cp.square(P), axis=1) <= p.led_budget]
        if p.targets is not None:
            rate = -cp.sum(cp.square(epigraph.users @ merits / MERIT_PER_BIT - p.targets))
        cost = p.formula(rate, power) if p.formula else -rate
        self.model = cp.Problem(
            cp.Minimize(cost + self.prices @ z if p.swing_price else cost), rules
        )
        self.deadline = deadline
        # The barrier stops at a tenth of the tolerance, so complementarity can get no smaller.
        names = "dual_tolerance", "tight_unscaled_complementarity_tolerance"
        self.options = _UNO | dict.fromkeys(names, tolerance)

    def __call__(self, P, b):
        # A model's first solve can fail at once with an evaluation error, and then work.
        for _ in range(2):
            self.z.value = self.pack(P, b)
            self.received.value = self.problem.receivers.first_row @ P
            seconds = max(self.deadline - time.process_time(), 1e-3)
            with suppress(cp.SolverError):  # `best_of` keeps the derivatives for the next solve
                self.model.solve("UNO", nlp=True, best_of=1, time_limit=seconds, **self.options)
                return (P, b) if self.z.value is None else self.unpack(self.z.value)
        return P, b
