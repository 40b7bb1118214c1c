"""The `channel` command."""

import logging
import sys
from argparse import Namespace

import numpy as np

from jtod.cli import values


def channel(arguments: Namespace) -> None:
    """Print the gains, before cross-talk and responsivity, with every digit.

    Standard error says how the files of gains and of spectra were read.
    """
    log, handler = logging.getLogger("jtod.files"), logging.StreamHandler(sys.stderr)
    level = log.level
    handler.setFormatter(logging.Formatter("jtod: %(message)s"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        gains = values.scenario(arguments.problem, arguments.set).gains
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
    for row in np.asarray(gains).tolist():
        print(*row, sep=",")
