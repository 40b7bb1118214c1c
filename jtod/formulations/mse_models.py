"""The MSE models of each link, and the `Step` that every factory starts from."""

from types import ModuleType

from jtod.convex.step import BaseStep, MseModel
from jtod.formulations import decodings, downlink, point_to_point, robust, samples, uplink
from jtod.model.scenario import Scenario


def mse_models(scenario: Scenario) -> ModuleType:
    """The module with the scenario's `equalizer_held` and `equalizer_following`."""
    layout = scenario.layout
    if scenario.samples is not None:
        return samples
    if layout.is_paper_downlink:
        return robust if scenario.robust else downlink
    if layout.has_separate_receivers:
        return decodings
    return uplink if layout.has_separate_senders else point_to_point


class Step(BaseStep):  # noqa: D101
    __doc__ = BaseStep.__doc__

    def _default_model(self) -> MseModel:
        return mse_models(self.scenario).equalizer_following
