"""One form for each family of equivalent designs."""

import numpy as np

from jtod.model.design import Design


def canonical(design: Design, *, reorder: bool) -> Design:
    """Make each stream's largest entry positive, or on a downlink each user's gain.

    With `reorder`, sort point-to-point streams by the emitter of that entry.
    """
    P, G = design.precoder, design.equalizer
    size = np.abs(P)
    # The first of the near-largest entries, so that rounding cannot break a tie either way.
    lead = (size >= 0.999 * size.max(0)).argmax(0)
    streams = np.arange(P.shape[1])
    sign = np.where(P[lead, streams] < 0, -1.0, 1.0)
    if design.scenario.link == "downlink":
        sign = np.where(G.diagonal() == 0, sign, np.sign(G.diagonal()))
    if reorder and design.scenario.link == "p2p":
        dead = np.isin(streams, design.dead_streams)
        streams = np.lexsort((design.stream_mse, lead, dead))
    # Adding zero turns -0 into 0.
    P, G = (P * sign)[:, streams] + 0.0, (sign[:, None] * G)[streams] + 0.0
    return Design(design.scenario, P, design.offset, G, variables=design.variables, status="")
