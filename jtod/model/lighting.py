"""The stock lighting constraints in NumPy: the check that does not rely on CVXPY."""

import numpy as np

from jtod.inputs.checks import Array
from jtod.model import linear
from jtod.model.linear import LightConstraints
from jtod.model.scenario import Scenario
from jtod.optics.white import White


def swing(scenario: Scenario, P: Array) -> Array:
    """d Σ_k |P_ik|: how far each emitter moves from its offset."""
    return scenario.symbol_peak * np.abs(P).sum(-1)


def by_color(scenario: Scenario, values: Array) -> Array:
    """Per-emitter values, with the last axis split into colours x LEDs."""
    return values.reshape(*values.shape[:-1], len(scenario.color_shares), -1)


def full_power(scenario: Scenario) -> float:
    """P_T, or the sum of a fixed offset."""
    return scenario.total_power or scenario.mean_offset * scenario.emitter_count


def even_offset(scenario: Scenario) -> Array:
    """The fixed offset, or else each colour's share of the power, spread evenly."""
    if scenario.offset is not None:
        return scenario.per_emitter("offset", scenario.offset)
    colors = len(scenario.color_shares)
    shares = np.repeat(scenario.color_shares, scenario.emitter_count // colors)
    return scenario.mean_offset * colors * shares


def headroom(scenario: Scenario, b: Array) -> Array:
    """The swing that each emitter's linear range leaves at the offset `b`."""
    below = b - scenario.per_emitter("led_floor", scenario.led_floor)
    if scenario.led_peak is None:
        return below
    return np.minimum(below, scenario.per_emitter("led_peak", scenario.led_peak) - b)


def white(scenario: Scenario) -> White | None:
    """The white that the offsets must mix, if it leaves their colours' shares open."""
    found = scenario.color.white if scenario.color and scenario.offset is None else None
    return found if found and found.free else None


def has_color_cone(scenario: Scenario) -> bool:
    """Whether the stock constraint "color" is a cone, which no rows can stand for."""
    return bool((found := white(scenario)) and found.radius)


def stock_constraints(scenario: Scenario, at: Array | None = None) -> dict[str, LightConstraints]:
    """The constraints that a scenario's lighting keys put in force.

    A colour's cone gives its tangent `at` an offset, or else the nominal shares, which lie in it.
    """
    s, N = scenario, scenario.emitter_count
    each, zero = np.eye(N), np.zeros(N)
    rows = {"nonnegative": LightConstraints(each, -each, zero)}
    if s.offset is not None:
        rows["offset"] = LightConstraints(0 * each, each, even_offset(s), True)
    else:
        rows["power"] = LightConstraints(
            zero, zero + 1, np.asarray(s.dimming * full_power(s)), True
        )
        if len(s.color_shares) > 1:
            rows["color"] = _color_rows(s, at)
    if np.any(s.led_floor):
        rows["floor"] = LightConstraints(each, -each, -s.per_emitter("led_floor", s.led_floor))
    if s.led_peak is not None:
        rows["peak"] = LightConstraints(each, each, s.per_emitter("led_peak", s.led_peak))
    return rows


def _color_rows(scenario: Scenario, at: Array | None) -> LightConstraints:
    shares, free = scenario.color_shares, white(scenario)
    if free and not free.radius:
        rows = free.errors
    elif free and at is not None:
        rows = free.tangent(by_color(scenario, at).sum(1))
    else:  # the last colour follows from the others
        rows = (np.eye(len(shares)) - shares[:, None])[:-1]
    rows = np.repeat(rows, scenario.emitter_count // len(shares), -1)
    return LightConstraints(0 * rows, rows, np.zeros(rows.shape[:-1]), equality=rows.ndim == 2)


def residuals_and_slacks(
    scenario: Scenario, P: Array, b: Array
) -> tuple[dict[str, float], dict[str, Array]]:
    """How far each stock constraint is broken, as a fraction of the mean offset, and its slack."""
    stock: linear.Linear = {name: [rows] for name, rows in stock_constraints(scenario, b).items()}
    return linear.report(stock, P, swing(scenario, P), b, scenario.mean_offset)


def scale_to_power(scenario: Scenario, P: Array) -> tuple[Array, Array]:
    """The largest multiple of `P` that the power and colour allow, and offsets to carry it."""
    even = even_offset(scenario)
    P = P * (even > 0)[:, None]
    if scenario.offset is not None:
        load = (swing(scenario, P) / np.where(even > 0, even, 1)).max(-1)[..., None, None]
        return P / np.where(load > 0, load, 1), np.broadcast_to(even, P.shape[:-1])
    needed = by_color(scenario, swing(scenario, P))
    allowed = by_color(scenario, even)[:, 0]
    load = (needed.mean(-1) / np.where(allowed > 0, allowed, 1)).max(-1)
    load = np.where(load > 0, load, 1)[..., None, None]
    needed = needed / load
    spare = np.maximum(allowed - needed.mean(-1), 0)
    return P / load, (needed + spare[..., None]).reshape(P.shape[:-1])


def repair(scenario: Scenario, P: Array, b: Array) -> tuple[Array, Array]:
    """Move a nearly feasible point exactly onto the stock constraints."""
    even, reach = even_offset(scenario), swing(scenario, P)
    if scenario.offset is None:
        even, b = by_color(scenario, even), by_color(scenario, np.maximum(b, reach))
        have = b.sum(1, keepdims=True)
        if free := white(scenario):
            even = np.outer(free.settle(have[:, 0]), even.sum(0))
        factor = even.sum(1, keepdims=True) / np.where(have > 0, have, 1)
        even = np.where(have > 0, b * factor, even).ravel()
    return limit_swing(scenario, P, even), even


def limit_swing(scenario: Scenario, P: Array, b: Array) -> Array:
    """`P`, with each row shrunk into its emitter's linear range."""
    room, reach = np.maximum(headroom(scenario, b), 0), swing(scenario, P)
    return P * np.divide(room, reach, out=np.ones(len(P)), where=reach > room)[:, None]
