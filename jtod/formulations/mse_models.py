"""The MSE models of each link, and the `Step` that every factory starts from."""

from types import ModuleType

import cvxpy as cp

from jtod.convex.step import BaseStep
from jtod.formulations import decodings, downlink, point_to_point, robust, uplink
from jtod.model.scenario import Scenario


def mse_models(scenario: Scenario) -> ModuleType:
    """The module with the scenario's `equalizer_held` and `equalizer_following`."""
    layout = scenario.layout
    if layout.is_paper_downlink:
        return robust if scenario.robust else downlink
    if layout.has_separate_receivers:
        return decodings
    return uplink if layout.has_separate_senders else point_to_point


class Step(BaseStep):  # noqa: D101
    __doc__ = BaseStep.__doc__

    def _default_relative_mse(self) -> cp.Expression:
        return self.relative_mse(mse_models(self.scenario).equalizer_following)
