"""The alternating driver of the CVXPY steps, and the baselines."""
