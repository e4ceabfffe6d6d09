"""The constants that decide whether a tolerance counts as met, each with its reason.

A script under benchmarks/ is named where a value is calibrated and not derived. After a change, run
it, and see that no run misses its tolerance in silence.
"""


class _Default(float):
    """Tells a default from the same number that a user has given."""


#: Of a basis. It is far below what is known of any real medium, and needs few functions.
DEFAULT_TOLERANCE = 0.02
#: Of the time steps. It is a twentieth of the above, so that the two errors hardly add up.
TIME_TOLERANCE: float = _Default(1e-3)
#: An error of the model moves a fit's optimum by several times as much, so it gets a tenth.
FIT_TOLERANCE = 0.002
#: Fixed modes promise nothing, so they warn only above this error.
POOR = 0.10

# What an error is measured against.

#: Below this share of its peak in energy, u has decayed, and errors count against the peak alone.
DECAYED = 1e-3
#: Below this share of its largest value, u is rounding. That leaves six digits for stiff solves.
NOISE = 1e-10
#: A change below this share of u counts as that large, since u may not change at all.
STILL = 1e-6
#: An output that moves by less than this share of the largest of its kind is measured against that.
FAINT = 0.01
#: Flows below this share of the flow within the domain count as that, since all may be exactly 0.
TRICKLE = 1e-3
#: Probes are read as histories, so a tolerance then holds from this part of the run on; but not in
#: so many first steps, where the time scheme's own error is far larger.
PROBES_FROM, FIRST_STEPS = 0.01, 5

# The bound from the residual. benchmarks/accuracy.py compares it with the true errors.

#: It takes the largest response among so many decay rates to each factor of 2.
RATES_PER_OCTAVE = 2
#: The share of the residual that it leaves out, with direct solves and with rough ones.
LEFT_OUT = 1e-3, 0.02
#: Its factor for what lies between those rates, for what is left out, and for rough solves.
BOUND_MARGIN = 1.1
#: In L2 it loosens with the root of the largest storage over the least, so it ends at this ratio.
STORAGE_SPREAD = 1e4
#: What it adds for rounding: a share of u's scale, and a share of the energy that `NOISE` has.
ROUNDING = 2e-7, 0.003

# The estimate by global functions. benchmarks/accuracy.py calibrates these.

#: An error is known well enough once the rounds change it by less than this share.
SETTLED = 0.15
#: Without a tolerance, an error below this is not worth another round.
NEGLIGIBLE = 1e-6
#: Rounding in the fine solves leaves about this much, and no estimate claims less.
LEAST_ERROR = 1e-9
#: The change over too few rounds is scaled up to the full number, and by this factor besides.
HASTE = 2.0
#: An inflow can settle far more slowly than the energy, so an output's change counts so many times.
OUTPUT_MARGIN = 2.0
#: The residual of an exact run is known only at its levels and in the mean between them. Right
#: after u jumps, that can show under half of the error. benchmarks/time_steps.py calibrates this.
SHOCK_MARGIN = 2.5
#: The worst node's error can be low by chance, so it counts as at least this share of the energy's.
NODE_FLOOR = 0.1

# The estimate from samples of the error. tests/accuracy/test_promise.py has the hardest cases.

#: From one round to the next, the error gets harder to see in the samples by up to this factor.
SAFETY = 1.5
#: The samples are chosen by energy, so at the worst node the error may be this many times theirs.
UNSEEN = 4.0
#: Samples that keep more than this share of their size have stalled, and predict nothing.
STALLED = 0.9
#: A run whose samples are larger than this is too far off for its changes to mean anything.
FAR_OFF = 0.5
#: This estimate is cautious, so an error is known well enough with this share of it still open.
SETTLED_BY_SAMPLES = 0.3

# Ensembles and fits. benchmarks/many_media.py compares them with samples that they never saw.

#: The fresh samples in a row that must pass. More make a surer check, at an estimate each.
PASSES = 4
#: A sample passes below this share of the tolerance, which leaves room for those not tried.
SAMPLE_MARGIN = 0.75
#: The share of the tolerance that a sample's quick solve may add, which fits within that room.
SAMPLE_SOLVE = 0.05
#: Samples are estimated one by one until so many of the rest are expected to miss the tolerance.
DOUBT = 0.01
#: The error of one of the rest is reported so many standard deviations above its likely value.
CAUTION = 2.5

# Time steps.

#: Chosen steps must bring the estimate down to this share of the tolerance. It can be half the
#: true error, and it sees only some unknowns and times. benchmarks/time_steps.py calibrates it.
TRUSTED = 0.2
#: The like for the outputs, which it sees at every level.
TRUSTED_IN_OUTPUTS = 0.4
#: With chosen steps, the error of a flow that moves by less than its floor counts this much. So it
#: holds the tolerance of the basis, and a trickle at a far side does not set the steps.
FAINT_FLOW = TIME_TOLERANCE / DEFAULT_TOLERANCE
#: Under exact integration, smooth data are replaced by polynomials to this share of the tolerance.
#: An inflow can depend on their derivative, whose error is up to `DERIVED` times as large.
DATA_SHARE, DERIVED = 0.01, 20.0
#: The series that integrates a large system may miss this share of the tolerance, which leaves room
#: for a faint output. On a small system it goes on until only rounding is left.
SERIES_SHARE, EXACT = 0.03, 1e-10
#: The share of the tolerance that one corrected step may leave, since two such errors can add up.
CORRECTED_SHARE = 0.5
