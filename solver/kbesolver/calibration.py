"""The numbers that were chosen by experiment for the step, the history and the error budget.

They stand together so that they stay few. docs/performance.md says how far they hold. A number that
fails is a sign that some estimate is blind: mend that, and do not add another one here.
"""

from kbesolver.snapshot import LEAF

# The first guess of a step. So many radians a step give about this error of G over so many radians
# in all, and near there the error falls with this power of the step.
USUAL_PHASE, USUAL_ERROR, USUAL_TURN, USUAL_ORDER = 0.6, 1e-3, 300, 7
COARSEST_PHASE = 1.0  # radians a step; a step that is exact must still resolve the spectrum
FEWEST_STEPS = 64  # in a window or a trial run, as a fit and a power law need that many
UNRESOLVED_PHASE = 2  # radians a step, from which two solves may both step over a drive

# solver.dt = "auto"
STEP_AIM = 0.5  # share of the tolerance, as a second try costs more than a slightly finer step
TRIAL_SHARE, LONGEST_TRIAL = 1 / 6, 400  # of the window, and in points: a few percent of its cost
SHARPEST_CHANGE = 0.4  # of the step at one try, as the power law holds only nearby
MOST_TRIES = 3  # each costs more than all before it

# Reruns. A coarser step costs under half of the run, and its error is a known multiple of the
# run's while both are small. Beyond that, a finer step tells the error outright.
COARSER, FINER, LINEAR_BELOW = 3 / 2, 3 / 4, 5e-3
LONGER_MEMORY = 1.25  # times the run's, at least; its cuts then lose another part of S
ESTIMATOR_OFF = 10  # times the estimate of a cut's error, which the true one has never reached
# Past the compared times, errors in the phases add up linearly, or quadratically if the energy
# drifts too. Where G decays they level off, but not at once.
SLOWEST_GROWTH, FASTEST_GROWTH = 0.75, 2.0
BAND_MARGIN = 2  # of a band over its distance, which may peak between the compared times
EQUAL_TIME_SHARE = 0.3  # of a cut's error in G that observables have, as long lags change most

# Compression. A short window is cheap either way, and one that is fitted needs more digits.
DENSE_UP_TO, FINE_UP_TO = 321, 1001  # points
FINE_COMPRESSION, DEFAULT_COMPRESSION = 1e-6, 2e-5
CLUSTER_COMPRESSION = 1e-8  # in double precision, as the round-off of single makes steps zigzag
SHARE_OF_SIGNAL = 1e-2  # of what a weak drive excites, that compression may lose
TIGHTEST_COMPRESSION = 1e-10  # for a drive that all but vanishes; below it nothing is gained
STORAGE_LOSS = 0.05  # the relative error of the stored blocks over their tolerance, at most

# Cutting the memory
MEMORY_SHARE = 0.6  # of a tolerance; the step and a fit need the rest
MEMORY_AIM = 0.7  # of that share; the error swings, and may grow before the next reading
OVERRUN, RETRY_FACTOR = 1.5, 3  # past so many times its share, a run starts anew with more memory
SHORTEST_MEMORY = 3 * LEAF  # steps, and between two cuts; a step costs no less below this
LONGEST_INTERVAL = 8 * LEAF  # between two cuts, so that a long memory swings little
WORTH_CUTTING = 1.5  # the planned points over those at a first cut, which has its own cost
SHORTER = 0.8  # a memory shrinks by small steps, as what is forgotten cannot be called back
LAGS_PER_READ_STEP = 4  # a reading of so many lags costs about as much as a step
# Storing the forgotten lines may add this share of the cut's error, but no more than the second.
# However exact a cut is, the third is spent on that, or the lines would take too much room.
PACKING_SHARE, LARGEST_PACKING_ERROR, SPENT_IDLY = 0.15, 1e-3, 1e-5

# The estimate of a cut's error
HIGHER_ORDERS = 1.3  # what they add to the first, by comparison with whole memories
FED_BACK = 2  # on the Bethe lattice a change of G returns through S at once
FADING = 0.25  # share of the row over which G is faded out, or its end would ring
LEFT_OUT = 0.01  # the sum of |G|^2 over the long lags that it need not read
