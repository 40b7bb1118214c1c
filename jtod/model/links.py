"""From a scenario's keys to its layout. Only this module tells the links apart by name."""

from typing import Any

from jtod.errors import InputError
from jtod.inputs import checks
from jtod.model import access
from jtod.model.decodings import Layout, one_receiver

Scenario = Any  # `jtod.Scenario`, which imports this module


def layout(scenario: Scenario) -> Layout:
    """The layout that the keys describe. It raises an `InputError` where they conflict."""
    s = scenario
    rows, emitters = s.channel.shape
    if s.streams is not None and s.link != "p2p":
        raise InputError(f"streams is for p2p links; the {s.link} has one per user")
    if s.link == "downlink":
        return _downlink(s)
    if s.robust:
        raise InputError(f"uncertainty is for the downlink only, not for link {s.link!r}")
    if s.link == "uplink":
        return one_receiver(rows, emitters, has_separate_senders=True)
    most = min(rows, emitters)
    streams = most if s.streams is None else checks.integer("streams", s.streams, 1, most)
    return one_receiver(rows, streams, has_separate_senders=False)


def require_paper_downlink(scenario: Scenario, what: str) -> None:
    """Refuse, for the feature `what`, all but a downlink with a detector and a stream per user."""
    found = scenario.layout
    if not found.has_separate_receivers:
        raise InputError(f"{what} is for a downlink, not for link = {scenario.link!r}")


def _downlink(s: Scenario) -> Layout:
    users = range(len(s.channel))
    receivers = tuple((row,) for row in users)
    return access.downlink(receivers, (1,) * len(users), "linear", tuple(users), 0)
