"""The MSE models of each link, and the `Step` that every factory starts from."""

from jtod.convex.step import BaseStep, MseModel
from jtod.formulations import (
    decodings,
    downlink,
    expansion,
    point_to_point,
    robust,
    samples,
    uplink,
)
from jtod.model.scenario import Scenario


def equalizer_held(scenario: Scenario) -> MseModel:
    """The scenario's model in which the equalizer is fixed, as in the paper's equations."""
    layout = scenario.layout
    if scenario.samples is not None:
        return samples.equalizer_held
    if layout.is_paper_downlink:
        return (robust if scenario.robust else downlink).equalizer_held
    if layout.has_separate_receivers:
        return decodings.equalizer_held
    return (uplink if layout.has_separate_senders else point_to_point).equalizer_held


def equalizer_following(scenario: Scenario) -> MseModel:
    """The scenario's model in which the equalizer follows the step to first order."""
    if scenario.samples is not None:
        return samples.equalizer_following
    return (robust if scenario.robust else expansion).equalizer_following


class Step(BaseStep):  # noqa: D101
    __doc__ = BaseStep.__doc__

    def _default_model(self) -> MseModel:
        return equalizer_following(self.scenario)
