"""Plots of designs, sweeps and comparisons. Each draws on `ax` or new axes, and returns them."""

from jtod.plots.comparisons import objective_against_time, time_against_size
from jtod.plots.designs import convergence, equalizer, offsets, precoder, stream_mse
from jtod.plots.rooms import floor_plan, illuminance, received_power, snr
from jtod.plots.sweeps import sweep

__all__ = [
    "convergence",
    "equalizer",
    "floor_plan",
    "illuminance",
    "objective_against_time",
    "offsets",
    "precoder",
    "received_power",
    "snr",
    "stream_mse",
    "sweep",
    "time_against_size",
]
