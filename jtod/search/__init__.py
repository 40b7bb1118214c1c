"""Which method runs, from which starts, and for how long."""
