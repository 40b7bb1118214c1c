"""Polyhedral convex envelopes: planes that lie under a user's cost f(r t² / y) all over a box.

Write the box [t0, t1] × [y0, y1] and the cost in fractions of their ranges::

    t = t0 + α (t1 - t0),    y = y0 + β (y1 - y0),    f = best + spread φ(α, β).

φ is concave in β. So a plane a α + b β + c is under φ everywhere if it is under φ on the bottom
edge β = 0 and on the top edge β = 1. Where a limit on the SINR cuts off the top left corner, the
top edge starts at α*, the left edge ends at β*, and the plane must be under φ(0, β*) as well. For
any slope a, these are met by::

    c_bottom = min over α of φ(α, 0) - a α
    c_top    = min over α ≥ α* of φ(α, 1) - a α
    b = c_top - c_bottom,    c = min(c_bottom, φ(0, β*) - b β*).

The slopes a are taken from the lower convex hulls of the two edges. The planes then touch the
convex envelope of φ, and their error is of second order in the size of the box. The minima are
found exactly, on piecewise linear lower bounds of the edges.
"""

from typing import NamedTuple

import numpy as np

from jtod.formulations.relaxation.box import Box
from jtod.formulations.relaxation.scores import SinrCost
from jtod.inputs.checks import Array

# More planes give a tighter bound, but each is a row of the node problem for every user.
_SLOPES_PER_EDGE = 8
PLANE_COUNT = 2 * _SLOPES_PER_EDGE

# An edge is sampled this finely for each slope, so that sampling adds little to the planes' error.
_SEGMENTS_PER_SLOPE = 8
_GRID = np.linspace(0, 1, _SLOPES_PER_EDGE * _SEGMENTS_PER_SLOPE + 1)
_SLOPE_PLACES = _GRID[_SEGMENTS_PER_SLOPE // 2 :: _SEGMENTS_PER_SLOPE]

_STEEPEST = 1e4  # a steeper plane would spoil the scaling of the node problem
_ROUNDING = 1e-12  # the relative amount by which the planes are lowered, against rounding
_SHORTEST = 1e-9  # stands for a length of zero in a divisor; any slope that results is valid
_TINY = 1e-300  # keeps a divisor above zero


class Envelope(NamedTuple):
    """The bounds f ≥ best + spread (signal_slope α + unwanted_slope β + intercept).

    Attributes:
        best: Each user's least cost on the box.
        spread: The range of each user's cost, which is at most best + spread.
        signal_slope: a, of shape (users, planes).
        unwanted_slope: b, likewise.
        intercept: c, likewise.
    """

    best: Array
    spread: Array
    signal_slope: Array
    unwanted_slope: Array
    intercept: Array


def envelope(cost: SinrCost, box: Box, r: float) -> Envelope:
    """The planes under `cost`, on a box whose limits have been propagated."""
    t0, y0, _ = box.low
    _, y1, _ = box.high
    worst, best = map(cost.value, box.sinr_range(r))
    rounding = _ROUNDING * (np.abs(worst) + np.abs(best))
    spread = np.maximum(worst - best, 0) + 2 * rounding + _TINY
    best = best - rounding
    corner_alpha, corner_beta = box.cut_corner(r)

    alpha, f = _edge_lower_bounds(cost, box, r, corner_alpha)
    phi = (f - best[:, None]) / spread[:, None]
    a = _hull_slopes(alpha, phi)

    c_bottom, c_top = (phi[:, :, None] - a[..., None] * alpha[:, :, None]).min(-1)
    b = c_top - c_bottom
    corner_sinr = r * t0**2 / (y0 + corner_beta * (y1 - y0))
    corner_phi = (cost.value(corner_sinr) - best) / spread
    c = np.minimum(c_bottom, corner_phi[:, None] - b * corner_beta[:, None])
    c = c - (rounding / spread)[:, None] + _ROUNDING * (a - 1)  # a ≤ 0, so both terms lower it
    return Envelope(best, spread, a, b, c)


def _edge_lower_bounds(
    cost: SinrCost, box: Box, r: float, corner_alpha: Array
) -> tuple[Array, Array]:
    """The vertices (α, f) of piecewise linear functions under the bottom and the top edge.

    Both arrays have the shape (2 edges, users, vertices).
    """
    t0, y0, _ = box.low
    t1, y1, _ = box.high
    edge_y = np.array([y0, y1])
    y = edge_y[..., None]
    width = (t1 - t0)[:, None]
    start = np.array([0 * corner_alpha, corner_alpha])[..., None]

    # The vertices are evenly spaced in log(t + shift), since the cost curves most at a small t.
    shifted_start = t0[:, None] + start * width + box.signal_shift(r, edge_y)[..., None] + _TINY
    log_width = np.log1p((1 - start) * width / shifted_start) + _SHORTEST
    alpha = start + (1 - start) * np.expm1(log_width * _GRID) / np.expm1(log_width)

    t = t0[:, None] + alpha * width
    sinr = r * t * t / y
    f = cost.value(sinr)
    df_dalpha = cost.slope(sinr) * (2 * r * width / y) * t
    # On a segment the derivative is at most the greater of those at its ends. So a line with that
    # slope through the right end is under f, and its left end is taken as the vertex there.
    greatest_slope = np.maximum(df_dalpha[..., :-1], df_dalpha[..., 1:])
    f[..., :-1] = f[..., 1:] - greatest_slope * np.diff(alpha)
    return alpha, f


def _hull_slopes(alpha: Array, phi: Array) -> Array:
    """Slopes of the lower convex hulls of both edges, of shape (users, planes).

    An edge may be concave at first, and is convex after that. Its hull is the steepest chord from
    its left end, followed by the edge itself.
    """
    chords = (phi[..., 1:] - phi[..., :1]) / np.maximum(alpha[..., 1:] - alpha[..., :1], _SHORTEST)
    chord_end = chords.argmin(-1)[..., None]
    segments = chord_end + ((len(_GRID) - 1 - chord_end) * _SLOPE_PLACES).astype(int)
    segment_slopes = np.diff(phi) / np.maximum(np.diff(alpha), _SHORTEST)
    slopes = np.take_along_axis(segment_slopes, segments, -1)
    slopes[..., 0] = np.where(chord_end[..., 0] > 0, chords.min(-1), slopes[..., 0])
    return np.clip(np.hstack(list(slopes)), -_STEEPEST, 0)
