"""What is done with designs: error rates, worst cases, duality, sweeps and comparisons."""
