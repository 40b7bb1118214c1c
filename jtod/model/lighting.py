"""The stock lighting constraints in NumPy: the check that does not rely on CVXPY."""

import numpy as np

from jtod.inputs.checks import Array
from jtod.model.scenario import Scenario


def swing(scenario: Scenario, P: Array) -> Array:
    """d Σ_k |P_ik|: how far each emitter moves from its offset."""
    return scenario.symbol_peak * np.abs(P).sum(-1)


def by_color(scenario: Scenario, values: Array) -> Array:
    """Per-emitter values, with the last axis split into colours x LEDs."""
    return values.reshape(*values.shape[:-1], len(scenario.color_shares), -1)


def even_offset(scenario: Scenario) -> Array:
    """Each colour's share of the power, spread evenly over its emitters."""
    colors = len(scenario.color_shares)
    shares = np.repeat(scenario.color_shares, scenario.emitter_count // colors)
    return scenario.mean_offset * colors * shares


def slacks(scenario: Scenario, P: Array, b: Array) -> dict[str, Array]:
    """The right side minus the left of each stock constraint."""
    reach = swing(scenario, P)
    power = scenario.dimming * scenario.total_power
    result = {"nonnegative": b - reach, "power": np.asarray(power - b.sum())}
    if len(scenario.color_shares) > 1:
        # The last colour follows from the others.
        result["color"] = (scenario.color_shares * b.sum() - by_color(scenario, b).sum(1))[:-1]
    if scenario.led_peak is not None:
        result["peak"] = scenario.per_emitter("led_peak", scenario.led_peak) - b - reach
    return result


def residuals(scenario: Scenario, P: Array, b: Array) -> dict[str, float]:
    """How far each stock constraint is broken, as a fraction of the mean offset."""
    return {
        name: float(max(0, (abs(slack) if name in ("power", "color") else -slack).max()))
        / scenario.mean_offset
        for name, slack in slacks(scenario, P, b).items()
    }


def fill(scenario: Scenario, P: Array) -> tuple[Array, Array]:
    """The largest multiple of `P` that the power and colour allow, and offsets to carry it."""
    even = even_offset(scenario)
    P = P * (even > 0)[:, None]
    needed = by_color(scenario, swing(scenario, P))
    allowed = by_color(scenario, even)[:, 0]
    load = (needed.mean(-1) / np.where(allowed > 0, allowed, 1)).max(-1)
    load = np.where(load > 0, load, 1)[..., None, None]
    needed = needed / load
    spare = np.maximum(allowed - needed.mean(-1), 0)
    return P / load, (needed + spare[..., None]).reshape(P.shape[:-1])


def trim(scenario: Scenario, P: Array, b: Array) -> tuple[Array, Array]:
    """Move a nearly feasible point exactly onto `nonnegative`, `power` and `color`."""
    even = by_color(scenario, even_offset(scenario))
    b = by_color(scenario, np.maximum(b, swing(scenario, P)))
    have = b.sum(1, keepdims=True)
    factor = even.sum(1, keepdims=True) / np.where(have > 0, have, 1)
    rows = np.broadcast_to(np.minimum(factor, 1), b.shape).reshape(-1, 1)
    return P * rows, np.where(have > 0, b * factor, even).ravel()
