"""Proofs of how near a downlink design is to the global optimum."""
