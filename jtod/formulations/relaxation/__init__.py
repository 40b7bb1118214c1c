"""The convex relaxation of the downlink on a box, for spatial branch and bound.

User k has the signal gain t_k = h_kᵀp_k and the unwanted power (interference plus noise)
y_k = r Σ_{j≠k} (h_kᵀp_j)² + n_k(b), so SINR_k = r t_k² / y_k. The first is linear in the design and
the second is convex. All that is not convex is therefore a function of two numbers per user.

`box.py` holds limits on those numbers, `scores.py` the functions, `envelopes.py` linear lower
bounds on the functions over a box, and `node.py` the convex problem that is made from the bounds.
"""
