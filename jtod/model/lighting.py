"""The stock lighting constraints in NumPy, so that a design can be checked without CVXPY.

The stock constraints are those that a scenario's lighting keys imply::

    nonnegative   swing_i ≤ b_i, where swing_i = d Σ_k |P_ik|
    power         Σ b = β P_T
    color         each colour's offsets sum to its share of Σ b, or together mix a white
    offset        b = offset, in place of power and color
    floor         b_i - swing_i ≥ led_floor
    peak          b_i + swing_i ≤ led_peak
"""

import numpy as np

from jtod.inputs.checks import Array
from jtod.model import linear
from jtod.model.linear import LightConstraints
from jtod.model.scenario import Scenario
from jtod.optics.white import White


def swing(scenario: Scenario, P: Array) -> Array:
    """The largest deviation of each emitter from its offset, d Σ_k |P_ik|, in any time slot."""
    if scenario.layout.has_time_slots:
        return scenario.symbol_peak * (np.abs(P) @ scenario.layout.slots.T).max(-1)
    return scenario.symbol_peak * np.abs(P).sum(-1)


def by_color(scenario: Scenario, values: Array) -> Array:
    """Reshape the last axis from (emitters,) to (colours, LEDs)."""
    return values.reshape(*values.shape[:-1], len(scenario.color_shares), -1)


def full_power(scenario: Scenario) -> float:
    """P_T, or the sum of a fixed offset."""
    return scenario.total_power or scenario.mean_offset * scenario.emitter_count


def even_offset(scenario: Scenario) -> Array:
    """The fixed offset, or else each colour's share of the power divided equally among the LEDs."""
    if scenario.offset is not None:
        return scenario.per_emitter("offset", scenario.offset)
    colors = len(scenario.color_shares)
    shares = np.repeat(scenario.color_shares, scenario.emitter_count // colors)
    return scenario.mean_offset * colors * shares


def headroom(scenario: Scenario, b: Array) -> Array:
    """The largest swing that keeps each emitter between its floor and peak at the offset `b`."""
    below = b - scenario.per_emitter("led_floor", scenario.led_floor)
    if scenario.led_peak is None:
        return below
    return np.minimum(below, scenario.per_emitter("led_peak", scenario.led_peak) - b)


def _adjustable_white(scenario: Scenario) -> White | None:
    """The white that the offsets must mix, if more than one set of colour shares gives it."""
    if scenario.color is None or scenario.offset is not None:
        return None
    white = scenario.color.white
    return white if white and white.has_many_mixtures else None


def has_color_cone(scenario: Scenario) -> bool:
    """Whether the stock constraint "color" is a second-order cone, and so is not linear."""
    white = _adjustable_white(scenario)
    return bool(white and white.radius)


def stock_constraints(scenario: Scenario, at: Array | None = None) -> dict[str, LightConstraints]:
    """The stock constraints of a scenario as matrices, by name.

    A colour constraint that is a cone is linearised at the offset `at`. Without `at`, it is
    restricted to the nominal shares, which lie inside the cone.
    """
    s = scenario
    identity = np.eye(s.emitter_count)
    zeros = np.zeros(s.emitter_count)
    stock = {"nonnegative": LightConstraints(identity, -identity, zeros)}
    if s.offset is not None:
        stock["offset"] = LightConstraints(0 * identity, identity, even_offset(s), equality=True)
    else:
        power = np.asarray(s.dimming * full_power(s))
        stock["power"] = LightConstraints(zeros, np.ones_like(zeros), power, equality=True)
        if len(s.color_shares) > 1:
            stock["color"] = _color_constraint(s, at)
    if np.any(s.led_floor):
        floor = s.per_emitter("led_floor", s.led_floor)
        stock["floor"] = LightConstraints(identity, -identity, -floor)
    if s.led_peak is not None:
        stock["peak"] = LightConstraints(identity, identity, s.per_emitter("led_peak", s.led_peak))
    return stock


def _color_constraint(scenario: Scenario, at: Array | None) -> LightConstraints:
    """Equalities on the colours' powers, or the one inequality that is tangent to a cone."""
    shares = scenario.color_shares
    white = _adjustable_white(scenario)
    if white and not white.radius:
        rows = white.deviation
    elif white and at is not None:
        rows = white.tangent(by_color(scenario, at).sum(1))
    else:  # the last colour's equation follows from the others
        rows = (np.eye(len(shares)) - shares[:, None])[:-1]
    rows = np.repeat(rows, scenario.emitter_count // len(shares), -1)
    return LightConstraints(0 * rows, rows, np.zeros(rows.shape[:-1]), equality=rows.ndim == 2)


def residuals_and_slacks(
    scenario: Scenario, P: Array, b: Array
) -> tuple[dict[str, float], dict[str, Array]]:
    """Each stock constraint's violation, as a fraction of the mean offset, and its slack."""
    stock: linear.Linear = {name: [rows] for name, rows in stock_constraints(scenario, b).items()}
    return linear.report(stock, P, swing(scenario, P), b, scenario.mean_offset)


def scale_to_power(scenario: Scenario, P: Array) -> tuple[Array, Array]:
    """The largest multiple of `P` that the power and colour constraints allow, and its offsets.

    Each emitter's offset is its swing plus an equal part of its colour's unused power. The LEDs'
    floor and peak are ignored. `P` may be a stack of precoders.
    """
    even = even_offset(scenario)
    P = P * (even > 0)[:, None]
    if scenario.offset is not None:
        utilization = (swing(scenario, P) / _nonzero(even)).max(-1)[..., None, None]
        return P / _nonzero(utilization), np.broadcast_to(even, P.shape[:-1])
    swings = by_color(scenario, swing(scenario, P))
    mean_offsets = by_color(scenario, even)[:, 0]
    utilization = (swings.mean(-1) / _nonzero(mean_offsets)).max(-1)
    divisor = _nonzero(utilization)[..., None, None]
    swings = swings / divisor
    unused = np.maximum(mean_offsets - swings.mean(-1), 0)
    return P / divisor, (swings + unused[..., None]).reshape(P.shape[:-1])


def repair(scenario: Scenario, P: Array, b: Array) -> tuple[Array, Array]:
    """Adjust a nearly feasible precoder and offset to meet the stock constraints exactly."""
    even = even_offset(scenario)
    if scenario.offset is not None:
        return limit_swing(scenario, P, even), even
    target = by_color(scenario, even)
    offsets = by_color(scenario, np.maximum(b, swing(scenario, P)))
    color_powers = offsets.sum(1, keepdims=True)
    white = _adjustable_white(scenario)
    if white:
        target = np.outer(white.feasible_shares(color_powers[:, 0]), target.sum(0))
    factor = target.sum(1, keepdims=True) / _nonzero(color_powers)
    b = np.where(color_powers > 0, offsets * factor, target).ravel()
    return limit_swing(scenario, P, b), b


def limit_swing(scenario: Scenario, P: Array, b: Array) -> Array:
    """Scale down each row of `P` whose swing exceeds its emitter's headroom at the offset `b`."""
    allowed = np.maximum(headroom(scenario, b), 0)
    swings = swing(scenario, P)
    return P * np.divide(allowed, swings, out=np.ones(len(P)), where=swings > allowed)[:, None]


def _nonzero(divisor: Array) -> Array:
    """A non-negative divisor with its zeros replaced by 1."""
    return np.where(divisor > 0, divisor, 1)
