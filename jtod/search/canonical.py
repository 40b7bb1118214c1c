"""One representative of the designs that differ only in their streams' signs and order."""

import numpy as np

from jtod.model.design import Design

# Entries within this factor of a column's largest count as tied, and the first of them is taken.
# Otherwise rounding would decide between equal entries.
_TIE_FACTOR = 0.999


def canonical(design: Design, *, reorder: bool) -> Design:
    """Make the largest entry of each column of P positive, or on a downlink each user's total gain.

    With `reorder`, point-to-point streams are sorted by the emitter of that entry and then by their
    MSE, with dead streams last. The caller must check that the constraints and weights allow it.
    """
    P, G = design.precoder, design.equalizer
    layout = design.scenario.layout
    magnitude = np.abs(P)
    main_emitter = (magnitude >= _TIE_FACTOR * magnitude.max(0)).argmax(0)
    order = np.arange(P.shape[1])
    sign = np.where(P[main_emitter, order] < 0, -1.0, 1.0)
    if layout.has_separate_receivers:
        gain = G[: layout.decoded_count].sum(1)
        sign[np.flatnonzero(gain)] = np.sign(gain[gain != 0])
    # Adding zero turns -0 into 0.
    P = P * sign + 0.0
    G = sign[layout.stream, None] * G + 0.0
    if reorder and layout.is_point_to_point:
        is_dead = np.isin(order, design.dead_streams)
        order = np.lexsort((design.stream_mse, main_emitter, is_dead))
        P, G = P[:, order], G[order]
    return Design(design.scenario, P, design.offset, G, variables=design.variables, status="")
