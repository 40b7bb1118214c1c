"""Studies of designs: error rates, worst cases, duality, sweeps and comparisons."""
