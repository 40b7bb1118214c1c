"""What a researcher would use without jtod.

A peer takes a `Task` and returns a function that descends from one start. That function yields
(seconds left, precoder, offset) for each iterate; the judging is not on its clock.
"""

import time
from dataclasses import dataclass
from functools import partial

import casadi as ca
import cvxpy as cp
import numpy as np
from scipy.optimize import minimize

from jtod import Design, Scenario
from jtod.model import lighting, mse
from jtod.model.worst_case import radii, robust_equalizer, worst_case

# Past these numbers of variables one iteration, which cannot be cut short, outlasts any limit.
MOST_DENSE, MOST_SYMBOLIC, MOST_IN_A_QP = 1500, 600, 12_000


class TooLarge(Exception):
    """The peer cannot take a problem of this size."""


@dataclass
class Task:
    """The stock problem, until `deadline`. IPOPT also takes a `ceiling` on each offset."""

    scenario: Scenario
    deadline: float
    ceiling: float | None = None

    @property
    def seconds_left(self):
        return self.deadline - time.perf_counter()


class Split:
    """P = P⁺ - P⁻ and b = d (P⁺ + P⁻) 1, scaled to order one: only linear constraints remain."""

    def __init__(self, task, most=np.inf):
        s = self.scenario = task.scenario
        self.diagonal, self.unit = s.link == "uplink", s.mean_offset / s.symbol_peak
        self.shape = 2, s.emitter_count, 1 if self.diagonal else s.stream_count
        self.size = np.prod(self.shape)
        if self.size > most:
            raise TooLarge
        self.totals = s.color_shares * s.emitter_count
        self.member = np.repeat(np.eye(len(self.totals)), s.emitter_count // len(self.totals), 1)

    def pack(self, P, b):
        P = P.diagonal()[:, None] if self.diagonal else P
        z = np.maximum([P, -P], 0) / self.unit
        spare = np.maximum(b / self.scenario.mean_offset - z.sum((0, 2)), 0)
        return (z + spare[:, None] / (2 * self.shape[2])).ravel()

    def unpack(self, z):
        z = np.maximum(np.reshape(z, self.shape), 0)
        P = self.unit * (z[0] - z[1])
        return np.diag(P[:, 0]) if self.diagonal else P, self.scenario.mean_offset * z.sum((0, 2))

    def log_mse(self, z):
        """The logarithm of the sum MSE and its gradient; under uncertainty, Danskin's."""
        s, (P, b) = self.scenario, self.unpack(z)
        if s.robust:
            G = robust_equalizer(s, P, b)
            errors, H = worst_case(s, P, b, G)
            by_precoder = 2 * s.symbol_variance * (G @ H).T @ (G @ H @ P - np.eye(len(G)))
            by_offset = s.thermal_variance * s.shot_factor * G.diagonal() ** 2 @ H
        else:
            errors, by_precoder, by_offset = mse.gradients(s, P, b)
        signed = self.unit * (by_precoder.diagonal()[:, None] if self.diagonal else by_precoder)
        gradient = np.array([signed, -signed]) + s.mean_offset * by_offset[:, None]
        return np.log(errors.sum()), gradient.ravel() / errors.sum()


def textbook(task):
    """The best equalizer, then the joint step at that equalizer, as one parametrised problem."""
    s = task.scenario
    N, K, r, unit = s.emitter_count, s.stream_count, s.symbol_variance, s.mean_offset
    if N * K > MOST_IN_A_QP:
        raise TooLarge
    P, b = cp.diag(cp.Variable(N)) if s.link == "uplink" else cp.Variable((N, K)), cp.Variable(N)
    rules = [s.symbol_peak * cp.norm(P, 1, axis=1) <= b]
    rules.append(cp.sum(cp.reshape(b, (len(s.color_shares), -1), "C"), 1) == s.color_shares * N)
    H, shot = s.channel * unit, s.thermal_variance * s.shot_factor
    if s.robust:
        g, c, bounds = cp.Parameter(K), cp.Parameter(K), cp.Variable(K)
        for k, (rho, nu) in enumerate(zip(radii(s) * unit, cp.Variable(K), strict=True)):
            corner = cp.reshape(bounds[k] - nu - c[k] * (H[k] @ b), (1, 1), "C")
            edge, leak = -c[k] * rho / 2 * b[None], g[k] * H[[k]] @ P - r**0.5 * np.eye(K)[[k]]
            middle = [edge.T, nu * np.eye(N), g[k] * rho * P]
            last = [leak.T, g[k] * rho * P.T, np.eye(K)]
            rules.append(cp.bmat([[corner, edge, leak], middle, last]) >> 0)
        problem = cp.Problem(cp.Minimize(cp.sum(bounds)), rules)
    else:
        T, target, c = cp.Parameter((K, N)), cp.Parameter(), cp.Parameter(N)
        problem = cp.Problem(cp.Minimize(cp.sum_squares(T @ P - target * np.eye(K)) + c @ b), rules)

    def descend(precoder, offset):
        before = np.inf
        while task.seconds_left > 0:
            design = Design(s, precoder, offset)
            G, value = design.equalizer, design.worst_case_mse
            if before - value < 1e-9 * value:
                return
            if s.robust:
                g.value, c.value = r**0.5 * G.diagonal(), shot * G.diagonal() ** 2
            else:
                target.value = np.sqrt(r / value)
                T.value, c.value = target.value * G @ H, shot * (G**2).sum(0) @ H / value
            try:
                problem.solve("CLARABEL", ignore_dpp=N * K > 2000)
            except cp.SolverError:
                return
            if b.value is None:
                return
            precoder, offset = unit * P.value, unit * np.maximum(b.value, 0)
            before = value if design.residuals["nonnegative"] < 1e-6 else np.inf
            yield task.seconds_left, precoder, offset

    return descend


def slsqp(task):
    """SciPy's SLSQP with analytic gradients."""
    split = Split(task, MOST_DENSE)
    rows = np.tile(np.repeat(np.eye(split.shape[1]), split.shape[2], 1), 2)
    A = split.member @ rows
    rules = [{"type": "eq", "fun": lambda z: A @ z - split.totals, "jac": lambda _: A}]

    def descend(P, b):
        seen = []

        def note(z):
            seen.append((task.seconds_left, z))
            if task.seconds_left < 0:
                raise StopIteration

        options = {"bounds": [(0, None)] * split.size, "constraints": rules, "callback": note}
        options["options"] = {"ftol": 1e-7, "maxiter": 1000}
        minimize(split.log_mse, split.pack(P, b), method="SLSQP", jac=True, **options)
        return [(left, *split.unpack(z)) for left, z in seen]

    return descend


def ipopt(task, exact):
    """IPOPT through CasADi, with the exact Hessian or a limited-memory one."""
    s = task.scenario
    if exact and s.robust:
        raise TooLarge  # the worst case has no symbolic form
    split = Split(task, MOST_SYMBOLIC if exact else np.inf)
    _, N, width = split.shape
    z = (ca.SX if exact and s.link == "downlink" else ca.MX).sym("z", split.size)
    plus, minus = (ca.reshape(half, width, N).T for half in ca.vertsplit_n(z, 2))
    light = ca.sum2(plus + minus)
    black_box = _BlackBox(split) if s.robust else None
    P = split.unit * (ca.diag(plus - minus) if split.diagonal else plus - minus)
    goal = black_box(z) if s.robust else ca.log(_symbolic_mse(s, P, s.mean_offset * light))
    rows, low, high = ca.DM(split.member) @ light, split.totals, split.totals
    if task.ceiling:
        rows, low = ca.vertcat(rows, light), [*low, *[0] * N]
        high = [*high, *[task.ceiling / s.mean_offset] * N]
    watcher = _Watcher(task, split.size, rows.numel())
    options = {"print_level": 0, "sb": "yes", "tol": 1e-5, "mu_strategy": "adaptive"}
    options |= {"hessian_approximation": "exact" if exact else "limited-memory", "max_iter": 1000}
    options |= {"jac_c_constant": "yes", "jac_d_constant": "yes"}
    settings = {"ipopt": options, "print_time": False, "iteration_callback": watcher}
    solver = ca.nlpsol("peer", "ipopt", {"x": z, "f": goal, "g": rows}, settings)

    def descend(P, b, _alive=black_box):
        watcher.seen = []
        solver(x0=split.pack(P, b), lbx=0, lbg=low, ubg=high)
        return [(left, *split.unpack(z.full())) for left, z in watcher.seen]

    return descend


def _symbolic_mse(s, P, b):
    H, r = ca.DM(s.channel / np.sqrt(s.thermal_variance)), s.symbol_variance
    A, n = H @ P, 1 + s.shot_factor * ca.DM(s.channel) @ b
    if s.link == "downlink":
        total = r * ca.sum2(A * A) + n
        return r * ca.sum1((total - r * ca.diag(A) ** 2) / total)
    identity = ca.DM.eye(s.stream_count)
    information = identity / r + A.T @ (A / ca.repmat(n, 1, s.stream_count))
    return ca.trace(ca.solve(information, ca.densify(identity), "lapacklu"))


class _Function(ca.Callback):
    """A Python function with dense inputs and one output, as CasADi needs it wrapped."""

    def __init__(self, inputs, output):
        super().__init__()
        self.inputs, self.output = inputs, output
        self.construct(type(self).__name__.strip("_"), {})

    def get_n_in(self):
        return len(self.inputs)

    def get_sparsity_in(self, i):
        return ca.Sparsity.dense(self.inputs[i])

    def get_sparsity_out(self, _):
        return ca.Sparsity.dense(*self.output)


class _Watcher(_Function):
    def __init__(self, task, variables, rows):
        self.task, self.seen = task, []
        super().__init__([variables, 1, rows, variables, rows, 0], (1, 1))

    def eval(self, arguments):
        self.seen.append((self.task.seconds_left, arguments[0]))
        return [self.task.seconds_left < 0]


class _BlackBox(_Function):
    """`Split.log_mse`, evaluated once for each point."""

    def __init__(self, split):
        self.split, self.point, self.slope = split, None, _Slope(self, split.size)
        super().__init__([split.size], (1, 1))

    def at(self, z):
        if not np.array_equal(z := z.full(), self.point):
            self.point, self.result = z, self.split.log_mse(z)
        return self.result

    def eval(self, arguments):
        return [self.at(arguments[0])[0]]

    def has_jacobian(self):
        return True

    def get_jacobian(self, *_):
        return self.slope


class _Slope(_Function):
    def __init__(self, box, size):
        self.box = box
        super().__init__([size, 1], (1, size))

    def eval(self, arguments):
        return [self.box.at(arguments[0])[1][None]]


PEERS = {
    "textbook": textbook,
    "slsqp": slsqp,
    "ipopt-exact": partial(ipopt, exact=True),
    "ipopt-lbfgs": partial(ipopt, exact=False),
}


def judge(task, P, b):
    """The true objective of an iterate, once it is moved exactly onto the stock constraints."""
    P, b = lighting.trim(task.scenario, P, b)
    if task.ceiling and b.max() > task.ceiling * (1 + 1e-6):
        return np.inf
    return Design(task.scenario, P, b).worst_case_mse
