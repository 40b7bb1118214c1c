"""Plots of designs, rooms, sweeps and comparisons.

Each draws on the Matplotlib axes `ax`, or on those of a new figure, and returns the axes. Plots
number emitters, detectors and streams from 1. Use `paper` for a journal's sizes and fonts.
"""

from jtod.plots.color import chromaticity
from jtod.plots.common import paper
from jtod.plots.comparisons import objective_against_time, time_against_size
from jtod.plots.designs import convergence, equalizer, offsets, precoder, rates, stream_mse
from jtod.plots.maps import coverage, received_power, snr
from jtod.plots.rooms import floor_plan, illuminance
from jtod.plots.samples import sample_rates
from jtod.plots.sweeps import distribution, outage, sweep

__all__ = [
    "chromaticity",
    "convergence",
    "coverage",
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
    "sample_rates",
    "snr",
    "stream_mse",
    "sweep",
    "time_against_size",
]
