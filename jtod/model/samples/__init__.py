"""A channel that moves: where its samples come from, and the metrics over them."""
