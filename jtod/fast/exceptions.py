"""The exception by which the fast path leaves a task to the CVXPY driver."""


class FastPathUnsuitable(Exception):
    """The fast path cannot solve this task reliably. Users never see this exception.

    Either the feasible set is empty, unbounded or too thin, or rounding errors broke an iteration.
    The CVXPY driver then solves the task, or names what is wrong with it.
    """
