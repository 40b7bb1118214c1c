"""The numbers that trade the driver's speed against the quality of its result.

They are empirical. Each is read when it is used, so `benchmarks.tuning` can vary it. Tolerances for
rounding and limits on memory stand beside the code that needs them.
"""

from typing import NamedTuple


class Accuracy(NamedTuple):
    """When a descent ends, and how well its steps must be scaled.

    Attributes:
        tolerance: A relative decrease below this is not worth another iteration.
        slowest_pace: The same for the mean decrease over the last few iterations.
        most_drift: The factor by which a size may change before a step is made anew.
    """

    tolerance: float
    slowest_pace: float
    most_drift: float


# When a descent ends (`driver`)

# Ranking the starts needs four digits, and the best is taken to the solver's own accuracy. An SDP
# takes far longer to solve, so a robust design stops sooner.
ROUGH = Accuracy(tolerance=1e-4, slowest_pace=1e-7, most_drift=1e3)
FINE = Accuracy(tolerance=1e-8, slowest_pace=1e-7, most_drift=30)
ROUGH_SDP = ROUGH._replace(slowest_pace=4e-6)
FINE_SDP = FINE._replace(tolerance=2e-5, slowest_pace=4e-6)
ROUGH_ITERATIONS, ITERATIONS = 60, 1000  # most descents end within 20
STATIONARY = 1e-4  # a larger predicted decrease at the end means that the method stalled
# An MSE falls as 1 / gain² at high SNR, whose curvature is 3 times that of the Gauss-Newton model.
TRUE_DAMPING = 3.0

# The exact penalty, the damping and slow descents (`alternating`)

# Costs and rows are of order one, and so are most multipliers, which the weight must exceed.
FIRST_WEIGHT, WEIGHT_GROWTH, LAST_WEIGHT = 10.0, 30, 9e3
ADDED_VIOLATION = 1e-3  # a step that adds more than this found the penalty too cheap
WEIGHT_RESET_DECREASE = 0.1  # a decrease this large changes the unit, so the weight starts anew
# The last violations are of second order. While they are small and shrinking, they will vanish.
SMALL_VIOLATION, SHRINKING = 1e-3, 0.9
STUCK = 1e-3  # a violation that changes by less than this share gets one higher weight to move it
DAMPING_RANGE = 1e-3, 1e12  # within it the step's problem stays well scaled
STUCK_DAMPING = 1e4  # if a step still fails at this damping, the point is stationary
CREDIBLE = 10  # a predicted decrease counts up to this multiple of the actual one
WINDOW = 5  # the iterations over which the pace of a descent is measured
HORIZON = 30  # a descent ends if this many iterations at its pace would not reach the best so far

# The line search (`line_search`)

ARMIJO = 1e-4  # the share of the predicted decrease that a shortened step must achieve
BACKTRACK = 3  # each further trial divides the step size by this
SHORTEST = 1e-4  # the step size at which the search gives up
OVERSHOOT = 1.5  # a curvature ratio above this means that a shorter step is worth a trial
RATIO_RANGE = 0.3, 10  # one step may change the damping by no more than these factors
AFTER_FAILURE = 4  # the least factor on the damping after a step that did not decrease the merit
AFTER_SUCCESS = 0.5  # the factor after one that did, where the model predicts nothing
AS_PREDICTED = 0.8  # an actual decrease above this share of the predicted one agrees with it

# Ending a descent early (`screening`)

# The relative distance, in every column of P, within which two descents have joined. On downlinks,
# under 2 % of the descents would have parted again from 0.3, and three times as many from 0.45.
JOINED = 0.3
NEGLIGIBLE_COLUMN = 1e-3  # of the largest: two columns below this are alike, whatever they hold
SCREENING_HORIZON = 10  # steps at the last pace: each decrease is usually under half the one before
FAR_BEHIND = 0.02  # of the best cost: the search has a use for any optimum that is nearer
LEAST_STEPS = 2  # the first step from a random start says little about the pace

# Compiled steps (`step_cache`)

# At a high SNR, starts and optima differ in scale, and each descent passes through the same few.
MOST_KEPT_STEPS = 6
MOST_KEPT_ENTRIES = 200  # of P: a larger step takes much memory, so only one is kept
