"""Every statistical constant, with its source or the reason for its value.

Tolerances for rounding and sizes of blocks stand beside their code: they move no estimate.
"""

import math

# Sizes of bases

LADDER = (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 14, 16, 19, 23, 27, 35, 43, 51, 67)  # df on offer
SHORTEST_LADDER = 27  # enough for a narrow peak, however few the rows
WEAK = 4.0  # variance per df, over the cubic's, that bars a candidate: twice the standard error
ENLARGEMENT = 1.5  # of a selected df, for inference: a cubic spline's bias falls fivefold
TEST_ROOM = 0.5  # the share of the rows that a test's alternative may spend on columns


def rule_of_thumb(nobs: int) -> int:
    """Return 2 n^(1/5), the rate that suits a curve with two derivatives: 8 df at 1,000 rows."""
    return max(4, round(2 * nobs**0.2))


def per_margin(df: float, dimensions: int) -> int:
    """Shrink a one-index df to suit each margin of a tensor product."""
    return math.ceil(math.pow(df, 2 / (dimensions + 1)) - 1e-9)


# When a richer fit shows that gamma stands in for a curve; set by simulation

CONFOUNDING_SHARE = 0.02  # of a regressor's variation, which only the richer fit explains
CONFOUNDING_CHANCE = 4.0  # times the share that its extra df would explain by chance
CONFOUNDING_LEAST = 20.0  # times the share of one df, as many pairs of fits are compared
CONFOUNDING_SHIFT = 0.5  # of gamma between the two fits, in standard errors

# The automatic fit; set by simulation. Log weights are relative to the data's information.

LEVEL_MEAN = {1: -3.0, 2: 2.0, 3: 7.0}  # prior mean of a log weight, by order of difference
LEVEL_SD = 5.0  # wide enough that the data decide
LOCAL_SD = 3.0  # of the log weight's departures along z
LOCAL_RANGE = 0.5  # their correlation length, as a share of the knots
LOCAL_NODES = 8  # about one for every four splines
ANCHORS = 7  # quantiles between which knots are spaced evenly
RELAXATION = 30.0  # the inference fit's weights are this many times smaller

# The kernel estimator

EXACT_ROWS = 3000  # up to this many, no binning: the n^2 weights take under a second
SEARCH_EXACT_ROWS = 1000  # the search fits some twenty times, so it bins sooner
BINS = {1: 64, 2: 5}  # in a kernel deviation, by number of indexes; docs/benchmarks.md has errors
CURVE_NODES = {1: (24, 6000), 2: (6, 128), 3: (3, 24), 4: (2, 10)}  # in a deviation; at most
COVARIANCE_NODES = (2.0, 1200)  # in a deviation, and over all curves: errors vary slowly
BANDWIDTH_STEP = 2**0.5  # between candidates; the error is flat near its minimum
WIDENING = 1.5  # of a window with too few rows, at each try
ISOLATED = 0.99  # a row with this much weight in its own fit cannot be left out

# The variance function of feasible GLS

# Knots crowd the tails, where a variance often falls to its low point.
VARIANCE_KNOTS = (0.005, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97, 0.995)
LARGEST_RATIO = 10.0  # of a squared residual to its variance: 1 normal row in 600 is capped
VARIANCE_BOUND = 1e3  # the paper's Assumption 2.1 bounds the variance; here, around its mean
VARIANCE_PRIOR = (4.0, 2.5)  # mean and deviation of log weights; constant variance is favoured

# Inference

BAND_DRAWS = 10_000  # a band's critical value is then good to about 0.02
FEW_CLUSTERS = 50  # below this, joint tests are corrected; so too if the clusters are fewer than
CLUSTERS_PER_CONSTRAINT = 10  # this many for each constraint, where a 5% test rejects 9%
SUPPORTED = 0.5  # a summary leaves blank an error for most of which no residual speaks
NEARLY_SPANNED = 1e-4  # share of w left by the curves, at which its error is 100 times larger
