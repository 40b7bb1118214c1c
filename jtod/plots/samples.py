"""The distribution of the users' rates over samples of the channel."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jtod.errors import InputError
from jtod.inputs import checks
from jtod.model.design import Design
from jtod.plots.common import DASHES, MARKER_SPACING, MARKERS, as_typed, axes
from jtod.plots.labels import BITS
from jtod.plots.legends import legend


def sample_rates(
    designs: Design | Mapping[str, Design], ax: Axes | None = None, *, user: int | None = None
) -> Axes:
    """Plot the cumulative distribution of each user's rate over the samples, for several designs.

    A curve's height at a rate is the user's outage probability for that rate. Each design has a
    colour and a marker, and each user a pattern of dashes. On a point-to-point link each stream is
    a user.

    Args:
        designs: A design with samples, or several by name. Each is drawn on its own scenario's
            samples, so pass `design.fresh` or `design.on(samples)` to show others.
        ax: The Matplotlib axes to draw on. By default, those of a new figure.
        user: Draw only this user, counted from 1. The dashes then tell the designs apart.

    Returns:
        The axes.

    Raises:
        InputError: If a design has no samples or no such user, or `ax` is not Matplotlib axes.

    Example:
        >>> import jtod
        >>> from matplotlib.figure import Figure
        >>> design = jtod.solve(jtod.load("downlink"), "zf")
        >>> designs = {f"{e:.0%}": design.on({"count": 50, "gain_error": e}) for e in (0.01, 0.05)}
        >>> ax = jtod.plots.sample_rates(designs, user=2, ax=Figure().subplots())
        >>> ax.get_xlabel()
        'rate of user 2 (bit/symbol)'
    """
    named = _checked_designs(designs)
    if user is not None:
        user = checks.integer("user", user, 1, min(d.scenario.user_count for d in named.values()))
    is_by_stream = all(d.scenario.layout.is_point_to_point for d in named.values())
    noun = "stream" if is_by_stream else "user"
    ax = axes(ax)
    for i, (name, design) in enumerate(named.items()):
        users = range(1, design.scenario.user_count + 1) if user is None else [user]
        for k in users:
            parts = [as_typed(name), f"{noun} {k}" if user is None else ""]
            rates = np.sort(design.sample_rates[:, k - 1])
            ax.step(
                np.append(rates[0], rates),
                np.linspace(0, 1, len(rates) + 1),
                where="post",
                color=f"C{i}",
                linestyle=DASHES[(k - 1 if user is None else i) % len(DASHES)],
                marker=MARKERS[i % len(MARKERS)] if user is None and len(named) > 1 else "",
                markevery=MARKER_SPACING,
                fillstyle="none",
                label=", ".join(filter(None, parts)) or None,
            )
    whose = "" if user is None else f" of {noun} {user}"
    ax.set(xlabel=f"rate{whose} ({BITS})", ylabel="cumulative probability", ylim=(0, 1.02))
    ax.grid(alpha=0.3)
    legend(ax, handlelength=3)
    return ax


def _checked_designs(designs: object) -> Mapping[str, Design]:
    named: Mapping[str, Any] = designs if isinstance(designs, Mapping) else {"": designs}
    if not named:
        raise InputError("designs is empty")
    for name, design in named.items():
        what = f"design {name!r}" if name else "the design"
        if not isinstance(design, Design):
            kind = type(design).__name__
            raise InputError(f"{what} must be a jtod.Design, not {kind}; give several in a dict")
        if design.scenario.samples is None:
            raise InputError(f"{what} has no samples; score it on some with design.on(samples)")
    return named
