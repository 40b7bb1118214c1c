"""A table with a line for each link: its detector, its LED, perhaps its sample, and its gain."""

import re

import numpy as np

from jtod.errors import InputError
from jtod.files.reading import link_numbers
from jtod.files.reading.table import Table
from jtod.inputs.checks import Array

_SAMPLE = re.compile(
    r"(sample|reali[sz]ation|trial|run|draw|snapshot|frame|time|[knst])([ _(\[].*)?", re.I
)

Links = dict[tuple[int, int], float]


def matrix(table: Table) -> Array | None:
    """The gains, or None if the header does not name a detector, an LED and a gain."""
    by_sample = _by_sample(table, has_samples=False)
    return None if by_sample is None else _matrices(by_sample)[0]


def stack(table: Table) -> Array | None:
    """The samples, or None if the header does not name one more column for the sample."""
    by_sample = _by_sample(table, has_samples=True)
    return None if by_sample is None else _matrices(by_sample)


def _by_sample(table: Table, *, has_samples: bool) -> dict[str, Links] | None:
    names = table.header.cells if table.header else []
    width = 4 if has_samples else 3
    ends = link_numbers.end_columns(names)
    # Any columns before the named ones are an index, as pandas writes it.
    others = [i for i in range(len(names) - width, len(names)) if i not in ends]
    if len(names) < width or any(names[:-width]) or len(others) != width - 2:
        return None
    if _SAMPLE.fullmatch(names[others[-1]]):  # otherwise the gain comes after the sample
        others.reverse()
    *sample_column, gain_column = others
    if gain_column < table.start:
        return None
    if table.options.row_labels is False and not has_samples:
        return None
    if table.options.transpose:
        raise InputError("transpose cannot apply: each line names its LED and its detector")
    found: dict[str, Links] = {}
    for row, gain in zip(table.rows, table.values[:, gain_column - table.start], strict=True):
        links = found.setdefault("".join(row.cells[i] for i in sample_column), {})
        detector, led = (re.fullmatch(r"\D*(\d{1,9})(\.0*)?", row.cells[i]) for i in ends)
        if not detector or not led or (link := (int(detector[1]), int(led[1]))) in links:
            raise InputError(f"line {row.line} must give the numbers of a new LED and detector")
        links[link] = gain
    return found


def _matrices(by_sample: dict[str, Links]) -> Array:
    """The matrices in order of their samples' numbers, or as listed if a sample has a name."""
    listed = {link for links in by_sample.values() for link in links}
    detectors, leds = link_numbers.complete(listed, lambda *_: "no line gives its gain")
    for sample, links in by_sample.items():
        for detector, led in sorted(listed - links.keys()):
            raise InputError(
                f"sample {sample[:30]} lacks the link from LED {led} to detector {detector};"
                " write 0 if no light arrives"
            )
    samples = list(by_sample)
    if all(re.fullmatch(r"[^\d.,-]*\d{1,18}", sample) for sample in samples):
        samples.sort(key=lambda sample: int(re.sub(r"\D", "", sample)))
    return np.array(
        [[[by_sample[s][detector, led] for led in leds] for detector in detectors] for s in samples]
    )
