"""The numbers that trade the fast path's speed against the quality of its result.

They are empirical. Each is read when it is used, so `benchmarks.tuning` can vary it. Tolerances for
rounding and limits on memory stand beside the code that needs them.
"""

from typing import NamedTuple


class Stage(NamedTuple):
    """A stage of a robust design with the convex model, and how many starts may enter it."""

    smoothing: float
    max_starts: int


class ExactStage(NamedTuple):
    """A stage with the exact Hessian, and the duality gap at which it ends."""

    smoothing: float
    gap: float


# Starting and polishing (`path`)

# The fraction by which a start first moves towards the centre. It also sets the first barrier.
# The barrier then leads a poor start to a good minimum. More would lose weak streams at low SNR.
CENTERING = 0.4
GIVEN_CENTERING = 0.01  # little, since a feasible start that was given may be nearly optimal
FINE_GAP_WITH_KINKS = 1e-6  # with maxima in every sample, further digits take many iterations
STATIONARY = 1e-4  # with a user's formula, a larger predicted decrease is left to the driver

# Ending a descent (`descents`)

# The duality gaps at which a descent ends.
COARSE_GAP = 1e-4  # enough to rank the starts: less than the differences that `multistart` heeds
FINE_GAP = 1e-9  # for the design returned, whose last step aimed at up to 100 times this gap
MAX_ITERATIONS = 3000  # the default limit, which only a descent that fails to converge should meet
# Ending a descent early.
PRUNING_SAFETY = 10  # the estimate of the decrease left is rough, so it is taken ten times
ITERATIONS_BEFORE_PRUNING = 2  # until then, a point's cost says little about where it will end
# A start is a duplicate of the best point once it follows the central path to it: below this gap,
# no more than twice its gap worse, and with no entry of P further off than this of the largest.
DUPLICATE_GAP = 0.03
DUPLICATE_DISTANCE = 0.05
MAJORITY = 0.5  # of a stack's starts: once these have ended at the best point, so do the others
# A descent longer than this is in a nearly flat valley, where more iterations gain little. It then
# ends at the gap below, which grows in proportion to its iterations.
SLOW_ITERATIONS = 40
SLOW_GAP = 1e-6
# A descent that is still above the coarse gap after this many iterations has a formula that the
# quadratic model does not suit, such as one that gains from a larger MSE. The driver is quicker.
STUCK_ITERATIONS = 200

# The barrier and the multipliers (`interior`)

MULTIPLIER_KEPT = 0.1  # in a step, a maximum's multiplier keeps this of its distances from 0 and 1
SECANT_GAP = 1e-2  # above this, the barrier hides the errors of the model that `secant` corrects
INITIAL_GAP_PER_CENTERING = 2  # moving the fraction c inwards can cut the SNR by about 2c
MIN_SNR_SENSITIVITY = 1e-6  # keeps the first gap positive for a start with no signal
# Interference makes a poor start as insensitive as a low SNR would, and so small a gap would make
# its steps short. So a start counts as at least this fraction as sensitive as any in its stack.
SHARED_SENSITIVITY = 0.5
LATE_GAP = 1e-4  # below this gap, it is settled which local minimum a point will reach
EARLY_GAP_FACTOR = 0.3  # the fastest fall per iteration before that: slow, to follow the path
LATE_GAP_FACTOR = 0.01  # and after that: fast, since only accuracy is left to gain

# Maxima (`smooth_max`)

# The sum of μ over one maximum's pieces, per duality gap: of the order of all other barrier terms.
GAP_SHARE = 0.5

# Norms and squares in a user's formula (`tape_rows`)

NORM_SMOOTHING = 0.2  # δ, for each unit of the gap and of a typical norm
# The share of a square's actual slope in its weight. Where the targets can be met exactly, the
# predicted slope is zero, and alone it would leave the model without curvature.
ACTUAL_SLOPE_SHARE = 0.01

# Curved constraints (`formula_layer`)

# A multiplier is the relative gain for a relative loosening, and is seldom above a few. A task that
# needs more than this weight ends infeasible here, and goes to the driver.
PENALTY_WEIGHT = 30.0

# The Newton step (`newton`)

# ρ is this times snr_sensitivity / emitters, and is added to each B_k too. It bounds M_k, and so
# the digits that are lost to cancellation in diag(D) - U Uᵀ.
REGULARIZATION = 1e-5

# The form of the curvature (`columns`)

# The largest streams² · emitters of a point-to-point link at which the full B_k are worth their
# cost: each iteration factorises arrays of about that many entries for each start.
MAX_FULL_HESSIAN_SIZE = 500_000
# Up to this many emitters for each decoding, a dense inverse is quicker than a low-rank one.
MAX_DENSE_EMITTERS = 1.6

# The step's length and the damping (`line_search`)

FRACTION_TO_BOUNDARY = 0.99  # a positive variable keeps at least 1 % of its value in a step
NEGLIGIBLE_KINK = 0.1  # of its predicted decrease: what a step may lose by crossing a kink
ARMIJO_FRACTION = 1e-2  # small, so that only a step with almost no benefit is shortened
BACKTRACK_DIVISOR = 3  # more than the usual 2, since each trial evaluates the whole stack
MAX_TRIALS = 12  # the last has 3⁻¹¹ ≈ 6e-6 of the first length, and is taken even if it fails
# The curvature ratio is the true curvature along a step over that of the model.
RATIO_TOLERANCE = 0.4  # this near to 1, the model is good enough to keep
MAX_RATIO = 2  # at this ratio a full step gains nothing, so a larger one says no more
DAMPING_DECREASE, DAMPING_INCREASE = 0.5, 3  # it rises faster, as backtracking costs evaluations
MIN_DAMPING = 1e-3  # allows steps 1000 times as long, for nearly flat valleys
MIN_REMAINING_FRACTION = 1e-3  # even a good step leaves this much of its predicted decrease
MODEL_ERROR_WEIGHT = 3  # a safety factor on the decrease that a wrong curvature leaves behind

# The stages of a robust design (`robust`)

# Less smoothing makes a descent slower but ranks the points better, so fewer enter each stage.
# The last is used only where the exact Hessian is not.
STAGES = (
    Stage(smoothing=0.1, max_starts=12),
    Stage(smoothing=0.01, max_starts=4),
    Stage(smoothing=1e-3, max_starts=1),
)
MAX_STAGE_ITERATIONS = 80  # a stage need not converge, since the next or the SDP continues it
# A stage's cost is in error by up to about 2δ, so its tolerances are proportional to δ.
SMOOTHING_PER_GAP = 30  # the final gap is δ / 30, which adds little to that error
SMOOTHING_PER_MARGIN = 4  # a point within δ / 4 of the best may be the better one unsmoothed
CENTERING_PER_SMOOTHING = 0.3  # a warm start moves 0.3 δ inwards, since the minimum moves by O(δ)
GAP_PER_DUPLICATE = 10  # log costs within a tenth of the final gap are taken for one minimum
# The stages with the exact Hessian. Their steps are longest at a large δ, where valleys are wide.
# The search needs the cost to about 1e-4, which δ = 1e-3 gives. Polishing goes on to an error well
# below what the SDP's check allows, and to a gap at which an LED that is off can be recognised.
SEARCH_STAGES = ExactStage(smoothing=1e-2, gap=3e-4), ExactStage(smoothing=1e-3, gap=3e-5)
POLISHING_STAGES = ExactStage(smoothing=1e-4, gap=3e-6), ExactStage(smoothing=1e-5, gap=1e-8)
SMOOTHING_PER_TOLERANCE = 1e5  # a stage ends at a tiny decrease, since valleys can be very flat
MAX_EXACT_ITERATIONS = 60  # most stages take 3 to 15
MAX_ENTRIES_ALWAYS_SDP = 40  # of P: up to here an SDP takes about 0.1 s, so it is always solved

# Its exact Hessian (`robust_hessian`)

MAX_EXACT_ENTRIES = 1000  # of P: a step then takes half a second, and the time grows with the cube
# A multiple of the identity is added to the Hessian until it is positive definite.
LEAST_SHIFT = 1e-9
SHIFT_FACTOR = 4
MAX_SHIFT = 1e12  # only a matrix that is not finite needs more
# A point passes for a local minimum if its Newton step predicts less than this relative decrease,
# and the shift is too small to hide a slope: in a flat direction the two allow 1e-4.
STATIONARY_DECREASE = 1e-6
STATIONARY_SHIFT = 1e-2
