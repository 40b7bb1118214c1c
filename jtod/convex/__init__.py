"""The machinery under the formulations: variables, steps, scaling, checks and the solver."""
