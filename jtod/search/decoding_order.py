"""The search for the best decoding order of NOMA.

Each order is a problem of its own, with a full search. A few users have few orders, and all are
tried. Otherwise the search starts from the plausible orders, and moves one user at a time to
another place for as long as that gives a better design.
"""

import math
from collections.abc import Callable, Iterator
from itertools import permutations

import numpy as np

from jtod.errors import InfeasibleError
from jtod.model.decoding import links
from jtod.model.design import Design
from jtod.model.report.better_order import natural_orders
from jtod.model.task import Task
from jtod.run import Run
from jtod.search import tuning

Order = tuple[int, ...]  # the users from 0, the first decoded first


def best_order(task: Task, run: Run, solve: Callable[[Task], Design]) -> tuple[Design, str]:
    """The best design that `solve` finds in any order tried, and which orders those were."""
    s = task.scenario
    default = tuple(user - 1 for user in links.pinned_users(s)["decoding_order"])
    designs: dict[Order, Design] = {}
    failures: dict[Order, InfeasibleError] = {}

    def gain(order: Order) -> float:
        """The objective, negated if it is minimised."""
        if order not in designs | failures and not run.stopped:
            try:
                designs[order] = solve(task.at(decoding_order=[user + 1 for user in order]))
            except InfeasibleError as error:
                failures[order] = error
        if order not in designs:
            return -math.inf
        design = designs[order]
        return design.objective if design.maximizes else -design.objective

    def is_better(order: Order, other: Order) -> bool:
        least = gain(other)
        return gain(order) > least + (tuning.ORDER_GAIN * abs(least) if other in designs else 0)

    is_exhaustive = s.user_count <= tuning.MOST_USERS_FOR_ALL_ORDERS
    best = default
    for order in permutations(default) if is_exhaustive else natural_orders(s, np.array(default)):
        best = order if is_better(order, best) else best
    most = tuning.ORDERS_PER_USER * s.user_count
    while not is_exhaustive and not run.stopped:
        untried = (order for order in _neighbors(best) if len(designs) + len(failures) < most)
        if (better := next((order for order in untried if is_better(order, best)), None)) is None:
            break
        best = better
    if not designs:
        raise InfeasibleError(f"in each decoding order tried, {next(iter(failures.values()))}")

    count, total = len(designs) + len(failures), math.factorial(s.user_count)
    how = f"all {total} orders" if count == total else f"{count} neighbouring orders"
    return designs[best], how


def _neighbors(order: Order) -> Iterator[Order]:
    """The orders with one user moved to another place, the shortest moves first."""
    for distance in range(1, len(order)):
        for i in range(len(order) - distance):
            first, *between, last = order[i : i + distance + 1]
            before, after = order[:i], order[i + distance + 1 :]
            yield (*before, *between, last, first, *after)
            yield (*before, last, first, *between, *after)
