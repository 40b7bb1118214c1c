"""The exceptions and the warnings that jtod raises."""


class JtodError(Exception):
    """The base of every error that jtod raises on purpose."""


class InputError(JtodError, ValueError):
    """A value, key, file or combination that jtod cannot accept. The message names it."""


class InfeasibleError(JtodError):
    """No design was found that meets the constraints or the MSE target."""


class UnboundedError(JtodError):
    """The constraints let the objective improve without end, so no design is the best."""


class SolverError(JtodError):
    """No convex solver gave a usable answer, and there is no earlier design to return."""


class DesignWarning(UserWarning):
    """The design is feasible, but a stream is dead or the run stopped short."""


class InputWarning(DesignWarning):
    """Numbers were read as they are, but may not be what was meant. The message says why."""
