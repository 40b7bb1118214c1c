"""Joint transceiver and offset design for visible light communication.

Describe a link as a `Scenario`, or `load` one, and `solve` it for a `Design`. Every name in
`__all__`, here and in the modules `constraints`, `formulations`, `plots` and `rooms`, is public and
keeps working in later releases. All other modules are internal. Pass options by keyword.

Example:
    >>> import jtod
    >>> design = jtod.solve(jtod.load("downlink"), starts=1)
    >>> design.precoder.shape
    (4, 4)
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jtod.errors import (
    DesignWarning,
    InfeasibleError,
    InputError,
    InputWarning,
    JtodError,
    SolverError,
    UnboundedError,
)

if TYPE_CHECKING:
    from jtod import constraints, formulations, plots, rooms
    from jtod.certificates.proof import Certificate, certify
    from jtod.files.designs import load_design
    from jtod.files.problem import load
    from jtod.files.reading.channel import read_channel
    from jtod.files.reading.spectra import read_spectra
    from jtod.model.decoding.layout import Decoding
    from jtod.model.design import Design
    from jtod.model.samples.sampling import Sampling
    from jtod.model.scenario import Scenario
    from jtod.optics.color import Color
    from jtod.optics.room import Room
    from jtod.optimize import solve
    from jtod.studies.analytic import AnalyticErrorRates, analytic_ser
    from jtod.studies.comparison import Comparison, compare
    from jtod.studies.duality import DualDownlink, dual_downlink
    from jtod.studies.simulation import SimulatedErrorRates, simulate
    from jtod.studies.sweeps import sweep
    from jtod.studies.uncertainty import WorstCase, worst_case, worst_ser

__version__ = "0.2.0"

__all__ = [
    "AnalyticErrorRates",
    "Certificate",
    "Color",
    "Comparison",
    "Decoding",
    "Design",
    "DesignWarning",
    "DualDownlink",
    "InfeasibleError",
    "InputError",
    "InputWarning",
    "JtodError",
    "Room",
    "Sampling",
    "Scenario",
    "SimulatedErrorRates",
    "SolverError",
    "UnboundedError",
    "WorstCase",
    "analytic_ser",
    "certify",
    "compare",
    "constraints",
    "dual_downlink",
    "formulations",
    "load",
    "load_design",
    "plots",
    "read_channel",
    "read_spectra",
    "rooms",
    "simulate",
    "solve",
    "sweep",
    "worst_case",
    "worst_ser",
]

# Imported on first use, so that the command line starts at once.
_DEFINING_MODULES = {
    "AnalyticErrorRates": "studies.analytic",
    "Certificate": "certificates.proof",
    "Comparison": "studies.comparison",
    "Color": "optics.color",
    "Decoding": "model.decoding.layout",
    "Design": "model.design",
    "DualDownlink": "studies.duality",
    "Room": "optics.room",
    "Sampling": "model.samples.sampling",
    "Scenario": "model.scenario",
    "SimulatedErrorRates": "studies.simulation",
    "WorstCase": "studies.uncertainty",
    "analytic_ser": "studies.analytic",
    "certify": "certificates.proof",
    "compare": "studies.comparison",
    "dual_downlink": "studies.duality",
    "load": "files.problem",
    "load_design": "files.designs",
    "read_channel": "files.reading.channel",
    "read_spectra": "files.reading.spectra",
    "simulate": "studies.simulation",
    "solve": "optimize",
    "sweep": "studies.sweeps",
    "worst_case": "studies.uncertainty",
    "worst_ser": "studies.uncertainty",
}


def __getattr__(name: str) -> Any:
    if name in _DEFINING_MODULES:
        return getattr(import_module(f"jtod.{_DEFINING_MODULES[name]}"), name)
    if name in __all__:
        return import_module(f"jtod.{name}")
    raise AttributeError(f"module 'jtod' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
