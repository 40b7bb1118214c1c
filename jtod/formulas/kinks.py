"""Exact rewritings of the kinks on a tape, which leave less to smooth."""

import numpy as np

from jtod.formulas import forms
from jtod.formulas.forms import Form
from jtod.formulas.operations import Extreme
from jtod.formulas.tape import Tape
from jtod.formulas.tracing import Recorder
from jtod.inputs.checks import Array


def as_rows(recorder: Recorder, excess: Form) -> tuple[Form, np.ndarray]:
    """Rewrite each constraint f + max(pieces) ≤ 0 as the rows f + piece ≤ 0.

    A constraint with a sum of several maxima stays as it is, since its rows would multiply.

    Returns:
        The rows, and for each the entry of the vector `excess` that it came from.
    """
    entries = np.arange(excess.shape[0])
    signs = np.zeros(recorder.slot_count)
    for kink in recorder.kinks:
        signs[kink.results] = kink.rule.sign
    for rule, pieces, results in reversed(recorder.kinks):  # a piece may have kinks of its own
        is_convex = signs[excess.slots] * excess.coefficients > 0
        is_replaced = is_convex & (is_convex.sum(1, keepdims=True) == 1)
        is_replaced &= (results.start <= excess.slots) & (excess.slots < results.stop)
        if not is_replaced.any():
            continue
        group = (is_replaced * (excess.slots - results.start)).sum(1)
        counts = np.where(is_replaced.any(1), rule.sizes[group], 1)
        old = np.repeat(np.arange(len(counts)), counts)
        place = np.arange(len(old)) - np.searchsorted(old, old)
        factor = (is_replaced * excess.coefficients).sum(1)
        rest = Form(excess.slots, excess.coefficients * ~is_replaced)
        parts = rest.taken(old), pieces.taken(rule.firsts[group[old]] + place).scaled(factor[old])
        excess, entries = forms.added(parts, old.shape), entries[old]
    return excess, entries


def reads_magnitude(recorder: Recorder, rows: Form) -> np.ndarray:
    """For each row, whether a term is a norm, or a kink such as abs(a) that can be at zero."""
    is_magnitude = np.zeros(recorder.slot_count, bool)
    for results in recorder.norms:
        is_magnitude[results] = True
    for kink in recorder.kinks:
        is_magnitude[kink.results] = not kink.rule.is_positive
    return np.asarray((is_magnitude[rows.slots] & (rows.coefficients != 0)).any(1))


class _LargestMagnitude(Extreme):
    def forward(self, a: Array, gap: Array | None) -> tuple[Array, Array]:
        return np.maximum.reduceat(np.abs(a), self.firsts), a


def with_magnitudes(tape: Tape) -> Tape:
    """The tape with each kink as the largest magnitude of its pieces, which measures its size."""
    operations = [
        one._replace(rule=_LargestMagnitude(one.rule.sizes, 1, True))
        if isinstance(one.rule, Extreme)
        else one
        for one in tape.operations
    ]
    return tape._replace(operations=operations)


def magnitude_weights(recorder: Recorder, cost: Form) -> tuple[Form, Array]:
    """Split a scalar cost into the rest, and Σ w_i abs(P_i) with w ≥ 0.

    The fast path has abs(P_i) as the sum of two halves, in which that part is linear.

    Returns:
        The rest, and w in the order of the tape's input "precoder".
    """
    entries = recorder.inputs["precoder"]
    weights = np.zeros(entries.stop - entries.start)
    for rule, pieces, results in recorder.kinks:
        if rule.sign < 0 or (rule.sizes != 2).any():
            continue
        (slots, other_slots), (slopes, other_slopes) = ((part[::2], part[1::2]) for part in pieces)
        is_term = slopes != 0
        slot = (is_term * slots).sum(1)
        is_magnitude = np.zeros(recorder.slot_count, bool)
        is_magnitude[results] = (
            ((slots == other_slots) & (slopes == -other_slopes)).all(1)
            & (is_term.sum(1) == 1)
            & (entries.start <= slot)
            & (slot < entries.stop)
        )
        is_moved = is_magnitude[cost.slots] & (cost.coefficients > 0)
        group = cost.slots[is_moved] - results.start
        moved = cost.coefficients[is_moved] * np.abs(slopes[group]).sum(1)
        np.add.at(weights, slot[group] - entries.start, moved)
        cost = Form(cost.slots, cost.coefficients * ~is_moved)
    return cost, weights
