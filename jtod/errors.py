"""The exceptions and the warnings that jtod raises."""


class JtodError(Exception):
    """The base class of `InputError`, `InfeasibleError`, `UnboundedError` and `SolverError`.

    Example:
        >>> import jtod
        >>> try:
        ...     jtod.load("downlink").replace(dimming=2)
        ... except jtod.JtodError as error:
        ...     print(error)
        dimming must be above 0 and at most 1, not 2
    """


class InputError(JtodError, ValueError):
    """A value, key, file or combination of them is invalid. The message names the cause.

    It is also a `ValueError`.

    Example:
        >>> import jtod
        >>> try:
        ...     jtod.load("downlink").replace(diming=0.5)
        ... except jtod.InputError as error:
        ...     print(error)
        unknown scenario key 'diming'; did you mean 'dimming'?
    """


class InfeasibleError(JtodError):
    """No design was found that meets the constraints or the MSE target.

    If convex constraints conflict, the message names them.

    Example:
        >>> import jtod
        >>> scenario = jtod.load("downlink").replace(led_peak=1)  # four LEDs cannot emit 30
        >>> try:
        ...     jtod.solve(scenario)
        ... except jtod.InfeasibleError:
        ...     print("infeasible")
        infeasible
    """


class UnboundedError(JtodError):
    """The constraints let the objective improve without limit, so no design is the best.

    Example:
        >>> import jtod
        >>> scenario = jtod.load("downlink")
        >>> try:
        ...     jtod.solve(scenario, constraints={"power": None})
        ... except jtod.UnboundedError:
        ...     print("unbounded")
        unbounded
    """


class SolverError(JtodError):
    """No convex solver gave a usable answer, and there is no earlier design to return.

    Example:
        >>> import jtod
        >>> scenario = jtod.load("downlink")
        >>> try:
        ...     design = jtod.solve(scenario, starts=1)
        ... except jtod.SolverError:
        ...     design = jtod.solve(scenario, "zf")  # a closed form, which needs no solver
    """


class DesignWarning(UserWarning):
    """A design was returned, but needs attention. `Design.warnings` has the same messages.

    A stream is dead (its MSE is almost that of guessing zero), an emitter's intensity would be
    negative, or the run stopped before it converged.

    Example:
        >>> import jtod
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     design = jtod.solve(jtod.load("downlink"), starts=1, max_iterations=1)
        >>> caught[0].category is jtod.DesignWarning
        True
    """


class InputWarning(DesignWarning):
    """Input was accepted as it is, but may not be what was meant. The message says why.

    It is a kind of `DesignWarning`.

    Example:
        >>> import jtod
        >>> spectra = [[nm, 1 + 10 * (500 < nm < 550)] for nm in range(400, 700, 5)]  # never 0
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     color = jtod.Color(spectra=spectra, filters=[[400, 700]])
        >>> caught[0].category is jtod.InputWarning
        True
    """
