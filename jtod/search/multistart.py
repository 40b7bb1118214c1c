"""Multistart local search, shared by every local method.

1. The first round descends from the given starts, warm starts, and structured and random starts.
2. Further rounds add random starts and neighbours of the best design, until enough independent
   starts agree on the best cost, or some rounds in a row find nothing better.
3. Closed-form designs are continued from, if they beat the best.
   Under rate splitting, so is the best linear design, if it may beat the best.
4. The best design is polished to full accuracy.

A sum over users has a local optimum for each set of users that is served, so the rounds also try
other such sets. A *user set* is a boolean array over the users' own streams.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np

from jtod import limits
from jtod.errors import InfeasibleError
from jtod.inputs.checks import Array
from jtod.methods.baselines import zero_forcing
from jtod.model import lighting
from jtod.model.design import Design
from jtod.model.task import Point
from jtod.run import LocalMethod
from jtod.search import starts, tuning

_BYTES_PER_ENTRY = 32  # about four float64 copies of the starts' precoders exist at once


class Multistart:
    """One search with one local method. The result is left in that method's `best_so_far`.

    Args:
        method: The local method.
        effort: How hard to try.
        support: The entries of P that may be non-zero.
        linear_design: Under rate splitting, a function that searches for the best design without a
            common stream.
    """

    def __init__(
        self,
        method: LocalMethod,
        effort: tuning.Effort,
        support: np.ndarray,
        linear_design: Callable[[], Point | None] | None = None,
    ) -> None:
        self._linear_design = linear_design
        self._method = method
        self._effort = effort
        self._support = support
        self._scenario = method.task.scenario
        self._best_so_far = method.best_so_far
        self._run = method.best_so_far.run
        self._rng = np.random.default_rng(self._run.seed)
        self._independent_costs: list[float] = []  # from the structured and the random starts
        self._best_user_set_cost = np.inf  # the lowest from a start that was made for a user set
        self._tried_user_sets: set[bytes] = set()

    def run(self, given: list[Point], warm_starts: Iterable[Point], start_count: int | None) -> str:
        """Search, and return the status of the best design.

        Args:
            given: The caller's starts.
            warm_starts: The optima of easier problems, which are computed as they are iterated.
            start_count: The starts of the first round, those two kinds included. If it is set,
                further rounds add no random starts. None leaves the number to the effort.
        """
        s = self._scenario
        first_count = start_count or self._effort.initial_starts
        memory = _BYTES_PER_ENTRY * first_count * s.emitter_count * s.stream_count
        limits.check_memory(f"starts = {first_count}", memory, "use fewer starts")
        if start_count is not None:  # further rounds are in proportion to what the user asked for
            self._effort = self._effort._replace(round_starts=(start_count + 1) // 2)

        if given:
            self._run.add_starts(len(given))
            self._method.explore(given, given=True)
        with self._run.share_of_time(tuning.WARM_START_TIME_SHARE):
            warm = list(warm_starts)
        independent = starts.initial(s, max(first_count - len(given) - len(warm), 0), self._rng)
        set_count = 0 if start_count else _first_user_set_count(s.layout.private_count, first_count)
        candidates: Iterable[np.ndarray] = starts.sets_without_one_user(s)
        if len(independent) > 1 and self._selects_users and starts.is_masked(s, self._support):
            # Interference remains, so the best set is seldom one of nearly all users.
            candidates, set_count = starts.promising_sets(s, self._support), first_count
        user_sets = self._new_user_sets(candidates, set_count)
        linear = starts.without_common_stream(s) if self._linear_design else []
        linear_costs = self._run_round(warm, independent, linear, user_sets)

        # A neighbour continues an earlier descent, which would exceed a limit on the iterations.
        if start_count != 1 and self._run.max_iterations is None:
            self._run_further_rounds(add_random=start_count is None)
            self._continue_from_closed_forms()
        self._continue_from_linear_precoding(linear_costs)
        return self._method.polish()

    def _run_further_rounds(self, add_random: bool) -> None:
        """Try exchanges, other user sets, perturbations and, with `add_random`, random starts.

        Starts can agree on the wrong roles for the streams, so exchanges are tried even then.
        """
        effort = self._effort
        idle_batches = 0  # those in a row that found nothing better
        exchanges: Iterator[Array] = iter(())
        for _ in range(tuning.MAX_ROUNDS):
            best = self._best_so_far.best()
            cost_before = self._best_so_far.value
            if best is not None and self._method.task.is_perfect(best):
                return

            agreeing = self._count_agreeing_starts()
            required = max(
                effort.agreeing_starts, tuning.MIN_AGREEING_SHARE * len(self._independent_costs)
            )
            has_agreement = agreeing >= required
            is_confirmed = agreeing >= tuning.MIN_CONFIRMING_STARTS
            batches = _batches_in_round(effort.patience, idle_batches, is_confirmed)
            patience = effort.patience * (2 if add_random and not is_confirmed else 1)
            count = 0 if has_agreement or idle_batches >= patience else effort.round_starts

            if best is not None and idle_batches == 0:  # the best design is new
                exchanges = starts.exchanges(best)
            exchanged = []
            if idle_batches < effort.patience:
                most = batches * tuning.NEIGHBORS_PER_START * effort.round_starts
                exchanged = list(islice(exchanges, most))
            user_sets = self._user_sets_near(best, has_agreement)
            if not count and not user_sets and not exchanged:
                return

            random, perturbed = self._random_and_perturbed(best, batches * count, add_random)
            self._run_round([], random, [*perturbed, *exchanged], user_sets)
            cost = self._best_so_far.value
            has_improved = cost < cost_before - tuning.IMPROVEMENT * abs(cost)
            idle_batches = 0 if has_improved else idle_batches + batches

    def _count_agreeing_starts(self) -> int:
        """How many independent starts have found the best cost."""
        best_cost = self._best_so_far.value
        highest = best_cost + tuning.AGREEMENT * abs(best_cost)
        return sum(cost <= highest < np.inf for cost in self._independent_costs)

    def _user_sets_near(self, best: Design | None, has_agreement: bool) -> list[np.ndarray]:
        """New user sets next to that of `best`, if there is reason to doubt that it is the best.

        The reasons are that the starts disagree, that a user is left out who could be exchanged
        for another, or that leaving a user out was nearly as good.
        """
        if best is None or not self._effort.patience:
            return []
        sinr = best.sinr[: self._scenario.layout.private_count]
        is_served = sinr > tuning.SERVED_SINR * min(sinr.max(), 1)
        best_cost = self._best_so_far.value
        has_competitor = self._best_user_set_cost < best_cost + tuning.COMPETITIVE * abs(best_cost)
        # Beside a common stream it is usual that a user has none of its own.
        has_common = self._scenario.layout.common is not None
        if has_agreement and (has_common or (is_served.all() and not has_competitor)):
            return []
        count = tuning.NEIGHBORS_PER_START * self._effort.round_starts
        return self._new_user_sets(starts.neighboring_sets(is_served), count)

    def _random_and_perturbed(
        self, best: Design | None, count: int, add_random: bool
    ) -> tuple[Array, Array]:
        """Two stacks of precoders, `count` in all: random ones, and perturbations of `best`."""
        if best is None:
            random = starts.random(self._scenario, count, self._rng)
            return random, random[:0]
        random_count = count // 2 if add_random else 0
        random = starts.random(self._scenario, random_count, self._rng)
        perturbed = starts.perturbed(self._scenario, best.precoder, count - random_count, self._rng)
        return random, perturbed

    @property
    def _selects_users(self) -> bool:
        """Whether the best design may leave out one of the users' own streams."""
        task = self._method.task
        layout = self._scenario.layout
        # A user with several streams, or with a common one, can do without one of its own.
        can_lose_one = layout.decoded_count > layout.user_count and task.goal.is_over_users
        needs_every_stream = task.goal.fair and task.objective is None and not can_lose_one
        return not (layout.is_point_to_point or layout.has_time_slots or needs_every_stream)

    def _new_user_sets(self, user_sets: Iterable[np.ndarray], count: int) -> list[np.ndarray]:
        """The first `count` of `user_sets` that were not tried yet, which now count as tried."""
        if not self._selects_users:
            return []
        untried = (users for users in user_sets if users.tobytes() not in self._tried_user_sets)
        new = list(islice(untried, count))
        self._tried_user_sets.update(users.tobytes() for users in new)
        return new

    def _run_round(
        self,
        warm_starts: list[Point],
        independent: Array,
        neighbors: Sequence[Array],
        user_sets: list[np.ndarray],
    ) -> Array:
        """Descend from all four kinds of start, and return the costs that `neighbors` reach.

        `independent` and `neighbors` are precoders, each (emitters, streams). Only the former count
        towards agreement.
        """
        precoders = [*independent, *neighbors]
        if user_sets:
            precoders.extend(
                starts.for_user_sets(self._scenario, self._support, np.array(user_sets))
            )
        points = list(warm_starts)
        if precoders:
            scaled, offsets = lighting.scale_to_power(
                self._scenario, np.array(precoders) * self._support
            )
            points += [Point(P, b, {}) for P, b in zip(scaled, offsets, strict=True)]
        if not points:
            return np.empty(0)
        self._run.add_starts(len(points))
        costs = self._method.explore(points)
        self._independent_costs.extend(costs[len(warm_starts) :][: len(independent)])
        user_set_costs = costs[len(points) - len(user_sets) :]
        self._best_user_set_cost = user_set_costs.min(initial=self._best_user_set_cost)
        return costs[len(warm_starts) + len(independent) :][: len(neighbors)]

    def _continue_from_linear_precoding(self, linear_costs: Array) -> None:
        """Under rate splitting, continue from the best linear design if it may be the best.

        That design takes a search of its own. It is left out if the starts without a common stream,
        which ended at `linear_costs`, are all far behind.
        """
        best_cost = self._best_so_far.value
        highest = best_cost + tuning.LINEAR_MARGIN * abs(best_cost)
        if self._linear_design and linear_costs.min() <= highest:
            linear = self._linear_design()
            if linear is not None:
                self._run.add_starts(1)
                self._method.explore([linear], given=True)

    def _continue_from_closed_forms(self) -> None:
        """Descend from any closed-form design that is feasible and strictly beats the best."""
        s = self._scenario
        best = self._best_so_far.best()
        if best is None:
            return
        candidates = []
        if starts.has_unequal_streams(s):
            candidates.append((starts.best_order(best), best.offset))
        if (
            self._method.task.changes_constraints and s.layout.is_linear
        ):  # they may demand zero forcing
            with suppress(InfeasibleError):
                baseline = zero_forcing(s)
                candidates.append((baseline.precoder, baseline.offset))
        for P, b in candidates:
            candidate = Point(P, b, best.variables).design(s)
            if self._method.accepts(best, candidate) and not self._method.accepts(candidate, best):
                self._run.add_starts(1)
                self._method.explore([Point.of(candidate)], given=True)


def _batches_in_round(patience: int, idle_batches: int, is_confirmed: bool) -> int:
    """How many batches of starts the next round runs together.

    One large round is quicker than several small ones. So it takes all the batches that are left of
    the patience, except for a first one that may well bring agreement.
    """
    if is_confirmed and not idle_batches:
        return 1
    return patience - idle_batches % max(patience, 1)


def _first_user_set_count(user_count: int, start_count: int) -> int:
    """How many users the first round leaves out, one at a time.

    All are tried if that adds only about half to the round. Otherwise about a third is added, for
    the users who are the most likely to be left out.
    """
    if user_count <= start_count // 2 + 1:
        return user_count
    return start_count // 3 + 1
