"""The solver's settings, each with its reason. An objective of 1 is about 1 % of probability."""

from typing import NamedTuple

# A round
STEPS_PER_ROUND = 60  # as long as the scan that follows it takes; more would exploit the points that are not watched
MM_PER_DISTANCE_VARIABLE = 0.1  # so that a unit step in a distance changes the dose as much as one in a weight

# When a solve ends
ROUNDS_FOR_A_START = 6  # for a plan that another solve goes on from, and which mends what is left
ROUNDS_BEFORE_SEQUENCING = 3  # of stage 2 on ideal arcs; sequencing would lose what more of them gain
MOST_ROUNDS = 16  # twice what a solve usually takes
ACCEPTED_MISS = 0.85  # of a goal's tolerance; the rest is left for rounding and for other programs' DVHs
SETTLED_GAIN = 0.5  # per round; less than the scatter between solves from nearly equal starts

# The augmented Lagrangian. Pairs are for goals without error, and under errors.
FIRST_PENALTY = 1.0  # per Gy^2; low, since a soft problem lets L-BFGS-B move far
PENALTY_GROWTH = 2.0  # after each round that leaves a goal missed; reaches the working range in three or four
LARGEST_PENALTIES = (64.0, 16.0)  # above 16 the steps get short, which only a goal without error is worth
SLACK_PRICES = (200.0, 50.0)  # per Gy; each well above what the next rank can gain from a Gy
PRICE_PER_RANK = 4.0  # between ranks, and for each raise of a goal's price that a lower one would still outbid
LARGEST_RAISE = 256.0  # a Gy of a large organ's mean can be worth a hundred of a target's coverage
AIM_INSIDE_GY = 0.25  # where a DVH is so steep that the tolerance cannot absorb the estimate's last error

# The trust region
NOISE_GY = 0.05  # between two scans of one plan; a change in the merit that this explains is no change
FILTER_SLOPE = 10.0  # merit that a step may lose per unit of objective won; mending a miss costs about a tenth
TRUST_FACTOR = 2.0  # by which final doses that break a goal tighten it; a surprise or a rejected step counts twice
LEAST_TRUST = 0.001  # the steps are then smaller than the noise in the corrections
DISTANCE_STEP = 0.2  # of the bound, per round; only scenarios near the present sets are watched

# The scenario pool
NEW_SCENARIOS = 8  # per goal and round; one for each octant
POOL_SCENARIOS = 12  # per DVH goal, besides new ones; each costs a DVH per round and its points at every step
POOL_POINTS = 3000  # per minimum or maximum; a third of the points that it watches anyway
SCENARIOS_APART = 0.45  # in the unit ball; nearer ones say the same

# Final doses
ROUNDS_PER_CALIBRATION = 4  # a calibration costs at least as much as these rounds
NEW_ANCHORS, POOL_ANCHORS = 3, 9  # where the goals bind most; none is dropped, or the goals would break there again
ANCHORS_APART_MM = 2.0  # the correction changes little within a voxel


class AimEffort(NamedTuple):
    """The solves that look for a probability: how many, the most rounds of the first and of later ones, and which of
    the steering courses judge them. They end within the `band` around the aim, in shares of what it lacks of one."""

    most_solves: int
    first_rounds: int | None
    later_rounds: int | None
    every_nth: int
    band: tuple[float, float]


# A probability to aim for. Steps are shares of the size that holds that many of the shifts.
IDEAL_AIM = AimEffort(3, 6, 3, 3, (-0.3, 0.4))  # sequencing changes more than this band does
DELIVERABLE_AIM = AimEffort(5, None, None, 1, (0.0, 0.15))  # about as wide as the steering sample's own error
SIZE_STEP = 0.25  # between solves; a share near 0 or 1 says little of how far off the size is
SIZE_GIVEN_WAY = 0.05  # sets that fall so far short are held back by the goals
SAME_END_MM = 0.4  # the probability is that of the smallest set anyway
TRUST_TO_RESIZE = 1 / 8  # enough to move a field's edge by a mm
