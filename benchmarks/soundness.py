"""Try to catch a false bound, on random downlinks."""

import time
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd

import jtod
from jtod import rooms
from jtod.certificates import scope
from jtod.certificates.branch_and_bound import BranchAndBound
from jtod.formulations.relaxation.node import NodeProblem
from jtod.model.metrics.mse import noise_variance
from jtod.studies.sweeps import quiet_solve

GOALS = (
    *({"minimize": name} for name in ("sum_mse", "max_mse", "geometric_mse", "dimming")),
    *({"maximize": name} for name in ("sum_rate", "min_rate", "geometric_rate")),
)
USERS = ("apart", "coinciding", "blocked", "apart", "shaded", "close")


def random_downlink(seed):
    """A room in physical units. The goals and the kinds of users take turns."""
    rng, size = np.random.default_rng(seed), [4, 4, 3]
    users, kind, goal = int(rng.integers(2, 6)), USERS[seed % 6], GOALS[seed % 7]
    leds = {"positions": rooms.grid(size, 2, int(rng.integers(1, 4))), "semi_angle": 45}
    desks = {"positions": rooms.random_users(size, users, seed=seed), "area": 1e-4}
    H = np.array(jtod.Room(size=size, leds=leds, detectors=desks).gains)
    near = H[0] * rng.uniform(0.97, 1.03, H.shape[1])
    odd = {"coinciding": H[0], "blocked": 0, "shaded": 1e-3 * H[-1], "close": near}
    H[-1] = odd.get(kind, H[-1])
    variance, power = 10 ** rng.uniform(-15, -11), 10 ** rng.uniform(0, 1)
    values = {
        "thermal_variance": variance,
        "shot_factor": rng.choice([0, 1, 300]) * 3.2e-11 / variance,
        "pam_order": int(rng.choice([2, 4, 8])),
        "snr_gap": rng.choice([1, 1.423, 4.27]),
        "total_power": power * H.shape[1],
    }
    s = jtod.Scenario(gains=H, link="downlink", responsivity=0.53, **values)
    lighting = [
        {},
        {"led_peak": 2.2 * power},
        {"constraints": {"electrical_power": 1.3 * H.shape[1] * power**2}},
        {"offset": power, "led_floor": 0.2 * power},
        {
            "constraints": {
                "min_sinr": 0.3 * quiet_solve(s, "auto").sinr * (rng.random(users) < 0.7)
            }
        },
    ]
    if goal == {"minimize": "dimming"}:
        s = s.replace(**lighting[rng.integers(3)])
        least, dark = quiet_solve(s, "auto").mse, users * s.symbol_variance
        return s.replace(**goal, mse_target=least * (dark / least) ** rng.uniform(0.1, 0.6))
    if goal != {"minimize": "geometric_mse"} and rng.random() < 0.5:
        goal = goal | {"weights": rng.uniform(0.5, 3, users)}
    return s.replace(**goal, **lighting[rng.integers(5)])


def poor_design(s):
    """Zero forcing under the lighting keys alone, which may break the other constraints."""
    plain = s.replace(minimize="sum_mse", mse_target=None, constraints=None)
    zf = quiet_solve(plain, "zf")
    return jtod.Design(s, zf.precoder, zf.offset)


def keeps(design, solves, constraints=None, slack=0.01):
    """Whether a search that is told of no good design still covers this one after some solves.

    A certificate's bound stops short of its own best design, which would hide a box dropped in
    error. Here the cutoff is `slack` worse than `design`, so its box must stay open.
    """
    s, task = design.scenario, scope.task_of(design, constraints)
    unit = max(design.objective, 1e-9)
    node = NodeProblem(scope.dimmed(task, unit * (1 + slack)) if s.mse_target else task)
    node.unit = unit * (1 + slack)
    left = iter(range(solves))

    def clock():
        if next(left, None) is None:
            raise TimeoutError
        return np.inf

    tree = BranchAndBound(
        node, node.scaled_objective(design.objective + task.goal.sign * slack * unit), clock
    )
    with suppress(TimeoutError):
        tree.run()
    A, n = s.channel @ design.precoder, noise_variance(s.nominal, design.offset)
    t, y = A.diagonal(), s.symbol_variance * ((A - np.diag(A.diagonal())) ** 2).sum(1) + n
    place, level = np.array([np.abs(t), y, n]), node.scaled_objective(design.objective)
    flips = ~node.lifted.sign_sensitive_columns()

    def holds(box):  # to 1e-7, since the design meets its constraints only to rounding
        inside = (box.low <= place * (1 + 1e-7)) & (place <= box.high * (1 + 1e-7))
        signs = (box.signs * t >= 0) | flips
        return inside.all() and signs.all() and (box.least_sinr <= design.sinr * (1 + 1e-7)).all()

    return any(
        least <= level + 1e-7 and (not box or holds(box)) for least, _, box, _ in tree.open_boxes
    )


def trial(seed, limit=5, starts=100, solves=400):
    """One scenario: the certificate from a poor design, against the best of a long search."""
    s, began = random_downlink(seed), time.process_time()
    with warnings.catch_warnings(action="ignore", category=jtod.DesignWarning):
        proof = jtod.certify(poor_design(s), time_limit=limit, progress=False)
    seconds, sign = time.process_time() - began, -1 if s.maximize else 1
    # A start costs a hundred times more off the fast path.
    count = max(starts // 5, 2) if s.constraints or s.mse_target else starts
    found = quiet_solve(s, "auto", starts=count, seed=seed + 1)
    best = min(found, proof.design, key=lambda design: sign * design.objective)
    return {
        "seed": seed,
        "goal": s.goal,
        "users": USERS[seed % 6],
        "shape": s.channel.shape,
        "searched": found.objective,
        "certified": proof.design.objective,
        "bound": proof.bound,
        "gap": proof.gap,
        "seconds": seconds,
        "true": sign * proof.bound <= sign * found.objective,
        "kept": keeps(best, solves),
    }


def run(seeds, **options):
    table = pd.DataFrame([trial(seed, **options) for seed in seeds])
    print(table[~(table.true & table.kept & (table.gap <= 1e-3))].to_string(index=False))
    print(
        f"{len(table)} scenarios: {(~table.true).sum()} false bounds, {(~table.kept).sum()} best"
        f" designs lost from the boxes, {(table.gap <= 1e-3).sum()} gaps closed to 0.1 %"
    )
    return table
