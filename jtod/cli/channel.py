"""The `channel` command."""

import logging
import sys
from argparse import Namespace

import numpy as np

from jtod.cli import key_values


def channel(arguments: Namespace) -> None:
    """Print the gains, before cross-talk and responsivity, with every digit.

    Standard error says how the files of gains and of spectra were read.
    """
    log = logging.getLogger("jtod.files")
    previous_level = log.level
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("jtod: %(message)s"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        gains = key_values.scenario(arguments.problem, arguments.set).gains
    finally:
        log.removeHandler(handler)
        log.setLevel(previous_level)
    for row in np.asarray(gains).tolist():
        print(*row, sep=",")
