"""The box that holds every feasible design."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from jtod.certificates.conic import Conic
from jtod.errors import InputError
from jtod.formulations.relaxation.node import Node
from jtod.formulations.relaxation.planes import SAFETY, Box


def first_box(node: Node, conic: Conic, clock: Callable[[], float]) -> Box:
    """What the constraints alone allow. It also gives `conic` finite ranges for P and the noise."""
    s, K, p = node.scenario, node.scenario.stream_count, node.lifted.x.p
    light = Conic(cp.Problem(cp.Minimize(0), node.lighting), node.ranges, clock)
    _confine(light, p, "precoder")
    _confine(light, node.noise, "offsets, and so on the shot noise")
    sizes, noise = light.columns(node.sizes), light.columns(node.noise)
    most = np.maximum(-light.low, light.high)[light.columns(p)]
    light.high[sizes] = np.minimum(light.high[sizes], most)  # at a design, they are |p|
    for variable in (p, node.sizes, node.noise):
        here, there = conic.columns(variable), light.columns(variable)
        conic.low[here], conic.high[here] = light.low[there], light.high[there]
    light.narrow()
    conic.narrow()

    # No user receives more than its gains times the swings.
    top = np.maximum(s.channel.max(1), 1e-300)
    gains = np.repeat(s.channel / top[:, None], K, axis=1)
    reach = np.array([-light.minimize((node.sizes, -row)).bound for row in gains])
    reach = np.clip(reach, 0, gains @ light.high[sizes]) * top * s.mean_offset / s.symbol_peak
    n0, n1 = (
        np.array([sign * light.minimize((node.noise, sign * pick)).bound for pick in np.eye(K)])
        for sign in (1, -1)
    )
    n0, n1 = (
        s.thermal_variance * np.clip(n, light.low[noise], light.high[noise]) for n in (n0, n1)
    )
    low, high = [0 * reach, n0, n0], [reach, n1 + s.symbol_variance * reach**2 * (K > 1), n1]
    signs = 1.0 - node.lifted.signed_columns()
    return Box(np.array(low) * (1 - SAFETY), np.array(high) * (1 + SAFETY), np.zeros(K), signs)


def _confine(light: Conic, variable: cp.Variable, what: str) -> None:
    """Find by solving the ranges that interval arithmetic did not."""
    place = light.columns(variable)
    for sign, ends in ((1, light.low[place]), (-1, light.high[place])):
        for i in np.flatnonzero(np.isinf(ends)):
            answer = light.minimize((variable, sign * (np.arange(len(ends)) == i)))
            end = sign * answer.x[place][i]
            if not abs(end - answer.bound) < 0.01 * (1 + abs(end)):
                light.clock()  # the solver may only have run out of time
                raise InputError(f"a certificate needs a limit on the {what}, and none was found")
            ends[i] = sign * answer.bound
