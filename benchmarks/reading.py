"""The time to read a large CSV of gains, as a multiple of what `numpy.loadtxt` takes."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

import jtod


def ratio(path, repeats, **skipped):
    """The two readers take turns, and the best time of each counts."""
    readers = [lambda: jtod.read_channel(path), lambda: np.loadtxt(path, delimiter=",", **skipped)]
    np.testing.assert_array_equal(*(read() for read in readers))
    seconds = np.empty((repeats, 2))
    for index in np.ndindex(seconds.shape):
        began = time.perf_counter()
        readers[index[1]]()
        seconds[index] = time.perf_counter() - began
    ours, theirs = seconds.min(axis=0)
    return ours / theirs


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=1000)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args(argv)
    gains = 1e-5 * np.random.default_rng(0).random((options.side, options.side))
    names = ",".join(f"LED{i + 1}" for i in range(options.side))
    files = {
        "clean, every digit": {},
        "clean, six digits": {"fmt": "%.6g"},
        "clean, six digits, Windows line ends": {"fmt": "%.6g", "newline": "\r\n"},
        "with a header, every digit": {"header": names, "comments": ""},
    }
    figures = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, style in files.items():
            np.savetxt(path := Path(folder, "gains.csv"), gains, delimiter=",", **style)
            figures[name] = ratio(path, options.repeats, skiprows=int("header" in style))
            print(f"{name:40}{figures[name]:.2f}")
    return figures


if __name__ == "__main__":
    main()
