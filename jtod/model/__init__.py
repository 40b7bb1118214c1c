"""The link model, in NumPy alone."""
