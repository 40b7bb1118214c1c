"""Certificates of global optimality for a downlink, by spatial branch and bound.

`proof.py` has `certify`. It runs `branch_and_bound.py` from the box of `root_box.py`, and keeps the
best feasible design in `incumbent.py`. Each node is the convex relaxation of
`formulations/relaxation/`, and `dual_bound.py` bounds its minimum by weak duality.
"""
