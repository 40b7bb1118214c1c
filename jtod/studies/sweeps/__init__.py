"""Sweeps: design a grid of scenarios with several methods, in parallel, and resumably."""

from jtod.studies.sweeps.rows import quiet_solve, reason, result_columns
from jtod.studies.sweeps.runner import sweep
from jtod.studies.sweeps.schemes import method_name

__all__ = ["method_name", "quiet_solve", "reason", "result_columns", "sweep"]
