"""The convex step: its variables, its approximation of the formulas, and the solver call."""
