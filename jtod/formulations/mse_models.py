"""The MSE models of each link, and the `Step` that every factory starts from."""

from types import ModuleType

import cvxpy as cp

from jtod.convex.step import BaseStep
from jtod.formulations import downlink, point_to_point, robust, uplink
from jtod.model.scenario import Scenario

_LINKS = {"p2p": point_to_point, "downlink": downlink, "uplink": uplink}


def mse_models(scenario: Scenario) -> ModuleType:
    """The module with the scenario's `equalizer_held` and `equalizer_following`."""
    return robust if scenario.robust else _LINKS[scenario.link]


class Step(BaseStep):  # noqa: D101
    __doc__ = BaseStep.__doc__

    def _default_relative_mse(self) -> cp.Expression:
        return self.relative_mse(mse_models(self.scenario).equalizer_following)
