"""Plots of designs, sweeps and comparisons. Each draws on `ax` or new axes, and returns them."""

from jtod.plots.color import chromaticity
from jtod.plots.common import paper
from jtod.plots.comparisons import objective_against_time, time_against_size
from jtod.plots.designs import convergence, equalizer, offsets, precoder, rates, stream_mse
from jtod.plots.rooms import floor_plan, illuminance, received_power, snr
from jtod.plots.sweeps import distribution, outage, sweep

__all__ = [
    "chromaticity",
    "convergence",
    "distribution",
    "equalizer",
    "floor_plan",
    "illuminance",
    "objective_against_time",
    "offsets",
    "outage",
    "paper",
    "precoder",
    "rates",
    "received_power",
    "snr",
    "stream_mse",
    "sweep",
    "time_against_size",
]
