"""One representative of the designs that differ only in their streams' signs and order."""

import numpy as np

from jtod.model.design import Design

# Entries within this factor of a column's largest count as tied, and the first of them is taken.
# Otherwise rounding would decide between equal entries.
_TIE_FACTOR = 0.999


def canonical(design: Design, *, reorder: bool) -> Design:
    """Make the largest entry of each column of P positive, or on a downlink each user's gain.

    With `reorder`, point-to-point streams are sorted by the emitter of that entry and then by their
    MSE, with dead streams last. The caller must check that the constraints and weights allow it.
    """
    P, G = design.precoder, design.equalizer
    magnitude = np.abs(P)
    main_emitter = (magnitude >= _TIE_FACTOR * magnitude.max(0)).argmax(0)
    order = np.arange(P.shape[1])
    sign = np.where(P[main_emitter, order] < 0, -1.0, 1.0)
    if design.scenario.link == "downlink":
        sign = np.where(G.diagonal() == 0, sign, np.sign(G.diagonal()))
    if reorder and design.scenario.link == "p2p":
        is_dead = np.isin(order, design.dead_streams)
        order = np.lexsort((design.stream_mse, main_emitter, is_dead))
    # Adding zero turns -0 into 0.
    P = (P * sign)[:, order] + 0.0
    G = (sign[:, None] * G)[order] + 0.0
    return Design(design.scenario, P, design.offset, G, variables=design.variables, status="")
