"""The numbers that trade the search's time against the risk of missing the best optimum.

They are empirical, and `benchmarks.seeds` measures that risk.
Each is read when it is used, so `benchmarks.tuning` can vary it. Tolerances for
rounding and limits on memory stand beside the code that needs them.
"""

from typing import NamedTuple


class Effort(NamedTuple):
    """How hard the search tries, when the user gives no number of starts.

    Attributes:
        initial_starts: The starts in the first round.
        round_starts: The random and perturbed starts in one batch. A further round has one or more.
        agreeing_starts: The search ends once this many independent starts have found the best cost.
        patience: It also ends after this many times `round_starts` starts in a row have found
            nothing better. With 0, there are no further rounds.
    """

    initial_starts: int
    round_starts: int
    agreeing_starts: int
    patience: int

    def for_size(self, size: float) -> "Effort":
        """The effort, reduced if a start is expensive. `size` is streams² · emitters."""
        factor = min(1, (FULL_EFFORT_SIZE / size) ** EFFORT_EXPONENT)
        return Effort(
            initial_starts=max(MIN_COUNT, round(factor * self.initial_starts)),
            round_starts=max(MIN_COUNT, round(factor * self.round_starts)),
            agreeing_starts=max(MIN_COUNT, round(factor * self.agreeing_starts)),
            patience=min(self.patience, max(1, int(factor * self.patience))),
        )


# The effort of each route (`routes`)

# A problem's size is streams² · emitters, the number of coefficients of G H P in a convex step.
LARGE_SIZE = 60_000  # above this, about 40 x 40, a step on every entry of P is too slow to repeat
SDP_SIZE = 32_000  # even a small robust step, an SDP, takes about as long as a step of this size
MANY_OPTIMA_FACTOR = 2  # on the first starts and on the agreement, where local optima are many
# The fast path iterates a round as one stack, so further starts cost little. Its barrier leads most
# starts to the best optimum, so a small first round usually agrees and ends the search.
FAST_EFFORT = Effort(initial_starts=8, round_starts=16, agreeing_starts=4, patience=3)
# A robust start takes several stages, so the search ends sooner. A round fills the first stage.
FAST_ROBUST_EFFORT = Effort(initial_starts=8, round_starts=12, agreeing_starts=3, patience=2)
# At this size `Effort.for_size` leaves at most 4 starts, mostly warm ones, and no further round.
WORKING_SET_EFFORT = Effort(initial_starts=10, round_starts=0, agreeing_starts=0, patience=0)
# The driver has no barrier to guide it, so it needs more starts and more agreement. Each start
# takes many convex solves, so its further rounds are small and few.
DRIVER_EFFORT = Effort(initial_starts=12, round_starts=8, agreeing_starts=5, patience=1)
ONE_OPTIMUM_EFFORT = Effort(initial_starts=2, round_starts=0, agreeing_starts=0, patience=0)

# The rounds (`multistart`)

# Relative differences of the cost. The descents that rank the starts are accurate to about 1e-4.
IMPROVEMENT = 2e-4  # a larger gain is a better optimum, and not the same one found more exactly
AGREEMENT = 6e-4  # a start that ends this near the best has found the same optimum
COMPETITIVE = 0.02  # if a smaller user set ends this near, the sets next to the best may beat it
# If a start without the common stream ends this near, the best linear design may beat the best.
LINEAR_MARGIN = 0.3
MIN_AGREEING_SHARE = 0.25  # of all independent starts: if the best is rare, a better one may be
MIN_CONFIRMING_STARTS = 2  # until this many have found the best, the patience is doubled
MAX_ROUNDS = 20  # bounds the time of a search in which every round gains a little
NEIGHBORS_PER_START = 2  # a round takes this many times `round_starts` of exchanges, and of sets
SERVED_SINR = 1e-4  # a user below this, and below this fraction of the best, has no usable signal
WARM_START_TIME_SHARE = 0.5  # of the time left: the rest is for descending from the warm starts
# The effort on larger problems.
FULL_EFFORT_SIZE = 2000  # up to this streams² · emitters, a start costs little more than overhead
EFFORT_EXPONENT = 0.25  # the effort falls slowly: by half for 16 times the size
MIN_COUNT = 2  # agreement takes two starts

# NOMA's decoding order (`decoding_order`)

MOST_USERS_FOR_ALL_ORDERS = 4  # 24 searches; five users would take 120
ORDERS_PER_USER = 10  # bounds the search among neighbouring orders
ORDER_GAIN = 1e-6  # relative: a smaller gain is no reason to leave an order

# The sum rate of many users (`crowd`)

CROWD = 13  # with fewer users, shortlists save less than half of the time
NEWCOMERS = 3  # the users who join NOMA's shortlist in each round
NEWCOMER_SHARES = (0.01, 0.05, 0.2, 0.5, 0.8, 0.95)  # of the swing, at which a new user is scored
COMMON_STREAM_STARTS = 6  # the starts that show whether a common stream is of use

# Warm starts (`fixed_dimming`)

# The working set is the precoder's non-zero entries, so it saves time only from a sparse start.
MAX_START_DENSITY = 0.25
# Factors on the thermal noise, for warm starts that serve other streams than the plain one does.
MORE_NOISE = 10  # favours the strong streams
LESS_NOISE = 0.01  # approaches zero forcing, which serves every stream

# Starting precoders (`starts`)

# An uplink user's amplitude, as a fraction of the largest.
WEAK_AMPLITUDE = 0.05  # such a user hardly interferes, but unlike one at zero has a gradient
STRONG_AMPLITUDE = 0.5  # users tend to end fully on or nearly off, so the middle separates them
PERMUTATION_NOISE = 0.15  # on the entries of a point-to-point start with one stream an emitter
# Random downlink starts.
USER_WEIGHT_EXPONENTS = (-2, 0)  # weights from 0.01 to 1: a user is all but ignored, or nulled
COLUMN_WEIGHT_POWER = 0.25  # a column's amplitude follows its weight weakly, so none is near zero
MAX_INVERSE_NOISE = 0.3  # relative to a column: varies the start, and keeps most of the nulling
# Perturbations of the best precoder.
NOISE_EXPONENTS = (-2, 0.5)  # noise from 0.01 to 3 times the mean entry, for near and far optima
REDRAWN_STREAMS = 1.5  # the expected number of columns replaced: one or two change their roles
MAX_REDRAW_CHANCE = 0.5  # so that, of few streams, about half are kept
REDRAWN_AMPLITUDE = 2  # times the mean entry, so that a new column can compete with the old ones
DROPPED_STREAMS = 0.5  # the expected number of streams turned down: one in every other start
DROPPED_AMPLITUDE = 1e-2  # not zero, so that the descent can bring such a stream back
# Streams that are cancelled.
NOMA_DECAY = 0.3  # each stream's amplitude over that of the one decoded before it
NOMA_DECAY_EXPONENTS = (-1.3, -0.1)  # the range of that ratio in random starts
NOMA_DECAY_STEPS = 4  # a `CROWD` shares this many steps, or most would be lost in the noise
COMMON_EXPONENTS = (-0.5, 1.5)  # a common column is from a third to 30 times a private one
NOISE_AMPLITUDE = 0.3  # of a private column: enough to have a gradient
FOCUS = 4  # under TDMA, a start gives an LED light in proportion to this power of a user's gain
# The beam search over user sets.
BEAM_WIDTH = 32  # the user sets of each size that are grown further
BEAM_ENTRIES = 2_000_000  # of the precoders that are scored at once; a large link keeps fewer sets
