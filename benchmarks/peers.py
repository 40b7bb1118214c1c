"""What a researcher would use without jtod.

A peer is built once from a `Problem`, a tolerance and a deadline. Called with a start (P, b), it
returns the (P, b) at which it ends.
"""

import time
from functools import partial
from itertools import islice

import casadi as ca
import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, minimize

# Past these numbers of variables one iteration, which cannot be cut short, outlasts any limit.
MOST_DENSE, MOST_SYMBOLIC = 1000, 200
# Under uncertainty every start descends at the first smoothing, and only the best at the others.
SMOOTHINGS = (1e-2, 1e-3, 1e-4)
_ITERATIONS = 1000

_IPOPT = {"print_level": 0, "sb": "yes", "constr_viol_tol": 1e-6}
# The program is well scaled, so IPOPT's linear algebra can go without its precautions.
_IPOPT |= {"mumps_scaling": 0, "mumps_permuting_scaling": 0, "mumps_mem_percent": 50}
_IPOPT |= {"min_refinement_steps": 0, "fast_step_computation": "yes", "jac_c_constant": "yes"}
_SMOOTH = {"mu_strategy": "adaptive", "jac_d_constant": "yes"}
# On an epigraph the adaptive barrier is several times slower.
_EPIGRAPH = {"mu_init": 1e-3, "bound_push": 1e-3, "bound_mult_init_method": "mu-based"}


class Unsuitable(Exception):
    """The peer does not take a problem of this kind or size."""


class Program:
    """The smooth program in z = (P⁺, P⁻, b, t), whose lighting constraints are linear.

    It has b only if the offsets are neither fixed nor equal to the swings, and t only for a
    worst-stream goal, whose epigraph is log error ≤ t. Other goals are taken by their logarithm.
    """

    def __init__(self, problem, most=np.inf):
        p = self.problem = problem
        self.smoothing, self.diagonal = SMOOTHINGS[0], p.link == "uplink"
        N, self.width = p.shape[0], 1 if self.diagonal else p.shape[1]
        self.half = N * self.width
        self.free = not (p.stock or p.fixed)
        self.size = 2 * self.half + N * self.free + p.worst
        if self.size > most:
            raise Unsuitable
        self.lower = np.append(np.zeros(self.size - p.worst), [-np.inf] * p.worst)
        swing = np.zeros((N, self.size))
        swing[:, : 2 * self.half] = np.tile(np.repeat(np.eye(N), self.width, 1), 2)
        self.light = np.eye(N, self.size, 2 * self.half) if self.free else swing * (not p.fixed)
        self.bias = p.even * p.fixed  # b = light z + bias

        equal, below = [(p.member @ self.light, p.totals)], []
        if p.fixed:
            equal, below = [], [(swing, p.headroom(p.even))]
        elif self.free:
            below = [(swing - self.light, -p.floor), (-p.lux @ self.light, -np.ones(len(p.lux)))]
            below += [] if p.peak is None else [(swing + self.light, p.peak)]
        self.equal, self.below = self._stack(equal), self._stack(below)

    def _stack(self, rows):
        left, right = zip((np.zeros((0, self.size)), []), *rows, strict=True)
        return np.vstack(left), np.concatenate(right)

    def pack(self, P, b):
        p, entries = self.problem, P.diagonal()[:, None] if self.diagonal else P
        z = np.maximum([entries, -entries], 0)
        if p.stock:  # what is left of the offset goes to both signs
            z += np.maximum(b - z.sum((0, 2)), 0)[:, None] / (2 * self.width)
        level = [np.log(p.errors(P, b)[0].max())] if p.worst else []
        return np.concatenate([z.ravel(), b if self.free else [], level])

    def unpack(self, z):
        P = z[: self.half] - z[self.half : 2 * self.half]
        return np.diag(P) if self.diagonal else P.reshape(
            -1, self.width
        ), self.light @ z + self.bias

    def _chain(self, by_precoder, by_offset):
        signed = by_precoder.diagonal(0, -2, -1) if self.diagonal else by_precoder
        signed, gradient = signed.reshape(*by_offset.shape[:-1], -1), by_offset @ self.light
        gradient[..., : self.half] += signed
        gradient[..., self.half : 2 * self.half] -= signed
        return gradient

    def objective(self, z):
        """The value and its gradient."""
        if self.problem.worst:
            return z[-1], np.eye(1, self.size, self.size - 1)[0]
        errors, gradients = self.problem.errors(*self.unpack(z), self.smoothing)
        scores, slopes = self.problem.scores(errors)
        size = abs(scores.sum()) + 1e-100
        sign = -1 if self.problem.rate else 1
        return sign * np.log(size), self._chain(*gradients(slopes / size))

    def margins(self, z):
        """t - log error, for each stream."""
        return z[-1] - np.log(self.problem.errors(*self.unpack(z))[0])

    def margins_jacobian(self, z):
        errors, gradients = self.problem.errors(*self.unpack(z))
        jacobian = self._chain(*gradients(np.diag(-1 / errors)))
        jacobian[:, -1] = 1
        return jacobian


class Slsqp(Program):
    """SciPy's SLSQP with analytic gradients."""

    def __init__(self, problem, tolerance, deadline):
        super().__init__(problem, MOST_DENSE)
        rules = [
            {"type": kind, "fun": lambda z, A=A, c=c: c - A @ z, "jac": lambda _, J=-A: J}
            for kind, (A, c) in {"eq": self.equal, "ineq": self.below}.items()
            if len(c)
        ]
        if problem.worst:
            rules.append({"type": "ineq", "fun": self.margins, "jac": self.margins_jacobian})
        self.settings = {"method": "SLSQP", "jac": True, "constraints": rules}
        self.settings |= {"bounds": Bounds(self.lower, np.inf), "callback": _watch(deadline)}
        self.settings["options"] = {"ftol": tolerance, "maxiter": _ITERATIONS}

    def __call__(self, P, b):
        return self.unpack(minimize(self.objective, self.pack(P, b), **self.settings).x)


class Lbfgsb(Program):
    """SciPy's L-BFGS-B on the stock problem. Scaling each colour to its light leaves only z ≥ 0."""

    def __init__(self, problem, tolerance, deadline):
        if problem.worst or not problem.stock:
            raise Unsuitable
        super().__init__(problem)
        self.settings = {"method": "L-BFGS-B", "jac": True, "callback": _watch(deadline)}
        self.settings["bounds"] = Bounds(0, np.inf)
        # Its test is on the gain of one step, and it takes many small ones.
        self.settings["options"] = {"ftol": tolerance / 100, "maxiter": 10 * _ITERATIONS}

    def _factors(self, z):
        colors, totals = self.equal
        return totals / (colors @ z + 1e-100) @ colors

    def scaled_objective(self, z):
        (colors, totals), factors = self.equal, self._factors(z)
        value, gradient = self.objective(z := factors * z)
        return value, factors * (gradient - colors @ (gradient * z) / (totals + 1e-100) @ colors)

    def __call__(self, P, b):
        z = minimize(self.scaled_objective, self.pack(P, b), **self.settings).x
        return self.unpack(self._factors(z) * z)


class Ipopt(Program):
    """IPOPT through CasADi, with the exact Hessian or a limited-memory one."""

    def __init__(self, problem, tolerance, deadline, exact):
        p, downlink = problem, problem.link == "downlink"
        if p.scenario.robust:
            raise Unsuitable  # the worst case has no symbolic form
        # With H P and H b as variables of their own, a downlink's Hessian is a few small blocks.
        self.lifted, self.gain = exact and downlink, 1 + p.H.sum(1)
        super().__init__(p, MOST_SYMBOLIC if exact and not downlink else np.inf)
        x, goal, equal, below = self._model()
        self.bounds = {"lbx": np.append(self.lower, [-np.inf] * (x.numel() - self.size)), "ubg": 0}
        self.bounds["lbg"] = [0] * equal.numel() + [-np.inf] * below.numel()
        options = _IPOPT | (_EPIGRAPH if p.worst else _SMOOTH) | {"tol": tolerance}
        options["hessian_approximation"] = "exact" if exact else "limited-memory"
        options["max_iter"] = 100 if exact else _ITERATIONS  # Newton needs under 60, or has stalled
        options["max_wall_time"] = max(deadline - time.perf_counter(), 1e-3)
        settings = {"ipopt": options, "print_time": False, "show_eval_warnings": False}
        settings |= {"calc_lam_p": False, "no_nlp_grad": True, "expand": downlink}
        model = {"x": x, "f": goal, "g": ca.vertcat(equal, below)}
        self.solver = ca.nlpsol("peer", "ipopt", model, settings)

    def _model(self):
        """The variables, the goal, and the expressions that must be zero and at most zero."""
        p, K = self.problem, self.problem.shape[1]
        x = ca.MX.sym("x", self.size + self.lifted * K * (K + 1))
        z = x[: self.size]
        equal, below = ([_sparse(A) @ z - c] for A, c in (self.equal, self.below))
        P = z[: self.half] - z[self.half : 2 * self.half]
        P = ca.diag(P) if self.diagonal else ca.reshape(P, K, -1).T
        b = _sparse(self.light) @ z + self.bias
        heard = ca.DM(p.H / self.gain[:, None]) @ ca.horzcat(P, b)
        if self.lifted:
            own = ca.reshape(x[self.size :], K + 1, K).T
            equal, heard = [*equal, ca.vec(heard - own)], own
        errors = _symbolic_errors(p, ca.diag(self.gain) @ heard)
        if p.worst:
            goal, below = z[-1], [*below, ca.log(errors) - z[-1]]
        elif p.rate:
            goal = -ca.log(ca.sum1(ca.log1p((1 / errors - 1) / p.scenario.snr_gap)))
        else:
            goal = ca.log(ca.sum1(errors))
        return x, goal, ca.vertcat(*equal), ca.vertcat(*below)

    def __call__(self, P, b):
        x = self.pack(P, b)
        if self.lifted:
            x = np.append(x, self.problem.H / self.gain[:, None] @ np.column_stack([P, b]))
        return self.unpack(self.solver(x0=x, **self.bounds)["x"].full()[: self.size, 0])


def _watch(deadline):
    def callback(_):
        if time.perf_counter() > deadline:
            raise StopIteration

    return callback


def _sparse(A):
    return ca.DM(sparse.csc_matrix(A)) if len(A) else ca.DM(*A.shape)


def _symbolic_errors(problem, heard):
    """`heard` is H P, with H b as a last column."""
    A, noise, K = heard[:, :-1], 1 + problem.shot * heard[:, -1], problem.shape[1]
    if problem.link == "downlink":
        unwanted = ca.sum2(A * A * (1 - np.eye(K))) + noise
        return unwanted / (unwanted + ca.diag(A) ** 2)
    information = np.eye(K) + A.T @ (A / ca.repmat(noise, 1, K))
    return ca.diag(ca.solve(information, ca.DM(np.eye(K)), "lapacklu"))


class Wmmse:
    """The Wiener filter and the streams' weights, then the best (P, b) for those, in turn.

    The step is one parametrised CVXPY problem, in which the channel is a parameter too. For the sum
    MSE the weights are equal, and this is the textbook's alternating loop.
    """

    def __init__(self, problem, tolerance, deadline, iterations=_ITERATIONS):
        p, (N, K), self.iterations = problem, problem.shape, iterations
        self.problem, self.tolerance, self.deadline = p, tolerance, deadline
        P = self.P = cp.diag(cp.Variable(N)) if p.link == "uplink" else cp.Variable((N, K))
        b = self.b = cp.Constant(p.even) if p.fixed else cp.Variable(N)
        swing = cp.sum(cp.abs(P), axis=1)
        rules = [swing <= b - p.floor] + ([] if p.fixed else [p.member @ b == p.totals])
        rules += [] if p.peak is None else [swing + b <= p.peak]
        rules += [p.lux @ b >= 1] if len(p.lux) else []
        self.parameters = [cp.Parameter(shape) for shape in ((K, N), K, (K, N), K)]
        T, target, shot, thermal = self.parameters
        leak, noise = T @ P - cp.diag(target), shot @ b + thermal
        if p.worst:
            goal = cp.max(cp.hstack([cp.sum_squares(leak[k]) for k in range(K)]) + noise)
        else:
            goal = cp.sum_squares(leak) + cp.sum(noise)
        self.step = cp.Problem(cp.Minimize(goal), rules)

    def iterates(self, P, b):
        p, before = self.problem, np.inf
        while time.perf_counter() < self.deadline:
            G, _, errors = p.receiver(P, b)
            if abs(before - (cost := p.cost(errors))) < self.tolerance * abs(cost):
                return
            weights = np.ones(len(errors)) if p.worst else p.scores(errors)[1]
            root = np.sqrt(weights / (errors.max() if p.worst else weights @ errors))
            G, before = root[:, None] * G, cost
            values = G @ p.H, root, p.shot * (G * G) @ p.H, (G * G).sum(1)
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


def _wmmse(problem, tolerance, deadline):
    if not problem.rate:
        raise Unsuitable  # as the textbook loop it is never the fastest; see benchmarks.duels
    return Wmmse(problem, tolerance, deadline)


PEERS = {
    "IPOPT": partial(Ipopt, exact=True),
    "L-BFGS-B": Lbfgsb,
    "SLSQP": Slsqp,
    "IPOPT, L-BFGS": partial(Ipopt, exact=False),
    "WMMSE": _wmmse,
}
