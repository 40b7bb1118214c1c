"""The searches: the alternating driver, the NumPy fast path, starts and baselines."""
