"""SCIP's global solver on the downlink, for the sum MSE and the sum rate under a total power."""

import time

import numpy as np
from pyscipopt import Model, log, quicksum


def scip_proof(design, gap, limit):
    """The bound, and the processor seconds.

    SCIP gets what `certify` has: the same lifted variables, a positive signal, and the knowledge
    that only designs better than `design` by the gap are of interest.
    """
    s, began, model = design.scenario, time.process_time(), Model()
    if s.goal not in ("sum_mse", "sum_rate") or s.weights is not None or len(design.slacks) != 2:
        raise ValueError("the SCIP model has only the stock constraints, and two goals")
    (K, N), r, top = s.channel.shape, s.symbol_variance, s.channel.max()
    H, unit = s.channel / top, r * (top * s.mean_offset / s.symbol_peak) ** 2
    up, down = ([[model.addVar(ub=N) for _ in range(K)] for _ in range(N)] for _ in range(2))
    b = [model.addVar(ub=N) for _ in range(N)]
    model.addCons(quicksum(b) == N)
    for i in range(N):
        model.addCons(quicksum(up[i]) + quicksum(down[i]) <= b[i])
    # Each user's powers are in units of its thermal noise.
    gain, shot, costs = np.sqrt(unit / s.thermal_variance) * H, s.shot_factor * s.mean_offset, []
    for k in range(K):
        heard = [model.addVar(lb=0 if j == k else None) for j in range(K)]
        for j in range(K):
            parts = (gain[k, i] * (up[i][j] - down[i][j]) for i in range(N))
            model.addCons(heard[j] == quicksum(parts))
        noise = 1 + quicksum(shot * s.channel[k, i] * b[i] for i in range(N))
        most = (N * gain[k].max()) ** 2
        y, sinr = model.addVar(lb=1, ub=1 + most + shot * N * top), model.addVar(ub=most)
        model.addCons(y >= noise + quicksum(a * a for j, a in enumerate(heard) if j != k))
        model.addCons(sinr * y <= heard[k] * heard[k])
        score = -log(1 + sinr / s.snr_gap) / np.log(4) if s.maximize else r * (1 + sinr) ** -1
        costs.append(model.addVar(lb=None))
        model.addCons(costs[-1] >= score / design.objective)
    sign = -1 if s.maximize else 1
    model.setObjective(quicksum(costs))
    model.setObjlimit(sign - gap)
    model.setParam("limits/time", limit)
    model.hideOutput()
    model.optimize()
    bound = sign * min(model.getDualbound(), sign - gap) * design.objective
    return max(bound, 0), time.process_time() - began
