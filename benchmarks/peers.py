"""What a researcher would use without jtod.

A peer is built once from a `Problem`, a tolerance and a deadline in processor time. Called with a
start (P, b), it returns the (P, b) at which it ends.
"""

import time
from functools import partial

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, minimize

from benchmarks.cvxpy_peers import ITERATIONS, Sca, Uno, Wmmse
from benchmarks.model import MERIT_PER_BIT
from benchmarks.program import Program, Unsuitable

# Past these numbers of variables one iteration, which cannot be cut short, outlasts any limit.
MOST_DENSE, MOST_SYMBOLIC = 1000, 200

_IPOPT = {"print_level": 0, "sb": "yes", "constr_viol_tol": 1e-6}
# The program is well scaled, so IPOPT's linear algebra can go without its precautions.
_IPOPT |= {"mumps_scaling": 0, "mumps_permuting_scaling": 0, "mumps_mem_percent": 50}
_IPOPT |= {"min_refinement_steps": 0, "fast_step_computation": "yes", "jac_c_constant": "yes"}
_SMOOTH = {"mu_strategy": "adaptive", "jac_d_constant": "yes"}
# On an epigraph the adaptive barrier is several times slower.
_EPIGRAPH = {"mu_init": 1e-3, "bound_push": 1e-3, "bound_mult_init_method": "mu-based"}
# IPOPT's iterations between two looks at the clock. Each look is a call to Python.
_WATCH_STEP = 10


class Slsqp(Program):
    """SciPy's SLSQP with analytic gradients."""

    def __init__(self, problem, tolerance, deadline, smooth_tail=False):
        super().__init__(problem, MOST_DENSE, smooth_tail)
        rules = [
            {"type": kind, "fun": lambda z, A=A, c=c: c - A @ z, "jac": lambda _, J=-A: J}
            for kind, (A, c) in {"eq": self.equal, "ineq": self.below}.items()
            if len(c)
        ]
        if self.has_margins:
            rules.append({"type": "ineq", "fun": self.margins, "jac": self.margins_jacobian})
        self.settings = {"method": "SLSQP", "jac": True, "constraints": rules}
        self.settings |= {"bounds": Bounds(self.lower, np.inf), "callback": _watch(deadline)}
        self.settings["options"] = {"ftol": tolerance, "maxiter": ITERATIONS}

    def __call__(self, P, b):
        return self.unpack(minimize(self.objective, self.pack(P, b), **self.settings).x)


class Lbfgsb(Program):
    """SciPy's L-BFGS-B on the stock problem. Scaling each colour to its light leaves only z ≥ 0."""

    def __init__(self, problem, tolerance, deadline):
        if problem.worst or not (problem.stock and problem.plain):
            raise Unsuitable
        super().__init__(problem)
        self.settings = {"method": "L-BFGS-B", "jac": True, "callback": _watch(deadline)}
        self.settings["bounds"] = Bounds(0, np.inf)
        # Its test is on the gain of one step, and it takes many small ones.
        self.settings["options"] = {"ftol": tolerance / 100, "maxiter": 10 * ITERATIONS}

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

    def __init__(self, problem, tolerance, deadline, exact, smooth_tail=False):
        p, downlink = problem, problem.link == "downlink"
        if p.scenario.robust:
            raise Unsuitable  # the worst case has no symbolic form
        # With H P and H b as variables of their own, a downlink's Hessian is a few small blocks.
        self.lifted = exact and downlink and p.sample_count == 1
        self.gain = 1 + p.receivers.H.sum(1)
        self.scaled_channel = p.receivers.H / self.gain[:, None]
        super().__init__(p, MOST_SYMBOLIC if exact and not downlink else np.inf, smooth_tail)
        self.watch = _IpoptWatch(deadline)
        self.sorter = _Sorter(p) if self.sorts else None
        x, goal, equal, below = self._model()
        self.bounds = {"lbx": np.append(self.lower, [-np.inf] * (x.numel() - self.size)), "ubg": 0}
        self.bounds["lbg"] = [0] * equal.numel() + [-np.inf] * below.numel()
        options = _IPOPT | (_EPIGRAPH if self.has_margins else _SMOOTH) | {"tol": tolerance}
        options["hessian_approximation"] = "exact" if exact else "limited-memory"
        options["max_iter"] = 100 if exact else ITERATIONS  # Newton needs under 60, or has stalled
        settings = {"ipopt": options, "print_time": False, "show_eval_warnings": False}
        settings |= {"calc_lam_p": False, "no_nlp_grad": True}
        settings |= {"iteration_callback": self.watch, "iteration_callback_step": _WATCH_STEP}
        model = {"x": x, "f": goal, "g": ca.vertcat(equal, below)}
        self.solver = ca.nlpsol("peer", "ipopt", model, settings)

    def _model(self):
        """The variables, the goal, and the expressions that must be zero and at most zero."""
        p, K = self.problem, self.problem.shape[1]
        is_small = p.link == "downlink" and p.sample_count == 1
        symbols = ca.SX if is_small else ca.MX  # scalar or matrix operations
        x = symbols.sym("x", self.size + self.lifted * len(self.gain) * (K + 1))
        z = x[: self.size]
        equal, below = ([_sparse(A) @ z - c] for A, c in (self.equal, self.below))
        P = z[: self.half] - z[self.half : 2 * self.half]
        P = ca.diag(P) if self.diagonal else ca.reshape(P, K, -1).T
        b = _sparse(self.light) @ z + self.bias
        received = ca.DM(self.scaled_channel) @ ca.horzcat(P, b)
        if self.lifted:
            own = ca.reshape(x[self.size :], K + 1, -1).T
            equal, received = [*equal, ca.vec(received - own)], own
        sinr = _symbolic_sinr(p, ca.diag(self.gain) @ received)
        merits = ca.log1p(sinr / p.gap)
        merits = self.sorter(merits) * merits if self.sorts else merits
        v = ca.vertcat(merits, z[self.first_y : self.size, 0])
        rate, power = _sparse(self.epigraph.sum_rate[None]) @ v, ca.sumsqr(P)
        below += [self.epigraph.least - _sparse(self.epigraph.rows) @ v]
        below += [ca.sum2(P**2) / p.led_budget - 1] if self.has_led_budget else []
        below += [power / p.budget - 1] if self.has_budget else []
        if p.targets is not None:
            rate = -ca.sumsqr(_sparse(self.epigraph.users) @ v / MERIT_PER_BIT - p.targets)
        if p.worst:
            goal = p.formula(z[-1] / MERIT_PER_BIT, power) if p.formula else -z[-1]
        elif not p.rate:
            goal = ca.log(ca.sum1(1 / (1 + sinr)))
        elif p.geometric:
            goal = -ca.sum1(ca.log(_sparse(self.epigraph.users) @ v)) / p.users.count
        elif p.formula:
            goal = p.formula(rate, power)
        else:
            goal = -ca.log(rate) if self.logarithmic else -rate
        if p.swing_price:
            goal += ca.dot(self.prices, z)
        return x, goal, ca.vertcat(*equal), ca.vertcat(*below)

    def __call__(self, P, b):
        x = self.pack(P, b)
        if self.lifted:
            x = np.append(x, self.scaled_channel @ np.column_stack([P, b]))
        return self.unpack(self.solver(x0=x, **self.bounds)["x"].full()[: self.size, 0])


class _IpoptWatch(ca.Callback):
    """Stops IPOPT at the deadline. IPOPT's own limit would begin anew with each start."""

    def __init__(self, deadline):
        super().__init__()
        self.deadline = deadline
        self.construct("watch")

    def get_n_in(self):
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, _):
        return ca.Sparsity(0, 0)

    def eval(self, _):
        return [time.process_time() > self.deadline]


class _Sorter(ca.Callback):
    """`Problem.tail_factors` for CasADi, which cannot sort. They are piecewise constant."""

    def __init__(self, problem):
        super().__init__()
        self.factors, self.size = problem.tail_factors, len(problem.receivers.decodings)
        self.construct("sorter", {"is_diff_in": [False], "is_diff_out": [False]})

    def get_sparsity_in(self, _):
        return ca.Sparsity.dense(self.size)

    get_sparsity_out = get_sparsity_in

    def has_jacobian(self):
        return True

    def get_jacobian(self, name, input_names, output_names, options):
        inputs = [ca.MX.sym(input_name, self.size) for input_name in input_names]
        zero = ca.MX(self.size, self.size)
        return ca.Function(name, inputs, [zero], input_names, output_names, options)

    def eval(self, inputs):
        return [self.factors(inputs[0].full())]


def _watch(deadline):
    def callback(_):
        if time.process_time() > deadline:
            raise StopIteration

    return callback


def _sparse(A):
    return ca.DM(sparse.csc_matrix(A)) if len(A) else ca.DM(*A.shape)


def _symbolic_sinr(problem, received):
    """Each decoding's SINR. `received` is H P, with H b as a last column."""
    A, noise, K = received[:, :-1], 1 + problem.shot * received[:, -1], problem.shape[1]
    sinr = []
    if problem.link != "downlink":  # one inverse serves all the streams of a sample
        for rows, _, _ in problem.receivers.decodings[::K]:
            own, variance = A[list(rows), :], ca.repmat(noise[list(rows)], 1, K)
            information = np.eye(K) + own.T @ (own / variance)
            sinr.append(1 / ca.diag(ca.solve(information, ca.DM(np.eye(K)), "lapacklu")) - 1)
        return ca.vertcat(*sinr)
    receivers = problem.receivers
    if receivers.width == 1:  # all the decodings of all the samples at once
        rows = [decoding.rows[0] for decoding in receivers.decodings]
        powers, wanted = A[rows, :] ** 2, receivers.wanted
        interference = ca.sum2(_sparse(receivers.heard - wanted) * powers)
        return ca.sum2(_sparse(wanted) * powers) / (interference + noise[rows, :])
    for rows, stream, heard in receivers.decodings:
        signal, others = A[list(rows), stream], A[list(rows), [j for j in heard if j != stream]]
        covariance = others @ others.T + ca.diag(noise[list(rows)])
        sinr.append(signal.T @ ca.solve(covariance, signal))
    return ca.vertcat(*sinr)


def _wmmse(problem, tolerance, deadline):
    if not problem.rate:
        raise Unsuitable  # as the textbook loop it is never the fastest; see benchmarks.duels
    return Wmmse(problem, tolerance, deadline)


PEERS = {
    "IPOPT": partial(Ipopt, exact=True),
    "L-BFGS-B": Lbfgsb,
    "SLSQP": Slsqp,
    "IPOPT, L-BFGS": partial(Ipopt, exact=False),
    "IPOPT, epigraph": partial(Ipopt, exact=True, smooth_tail=True),
    "SLSQP, epigraph": partial(Slsqp, smooth_tail=True),
    "WMMSE": _wmmse,
    "SCA": Sca,
    "Uno": Uno,
}
