"""Plots of designs, sweeps and comparisons. Each draws on `ax` or new axes, and returns them."""

from jtod.plots.comparisons import objective_against_time, time_against_size
from jtod.plots.designs import convergence, equalizer, offsets, precoder, stream_mse
from jtod.plots.rooms import illuminance
from jtod.plots.sweeps import sweep

__all__ = [
    "convergence",
    "equalizer",
    "illuminance",
    "objective_against_time",
    "offsets",
    "precoder",
    "stream_mse",
    "sweep",
    "time_against_size",
]
