"""Finds faults in an IMU stream: a wrong unit, missing gravity, or a saturated gyroscope.

Units and gravity are checked at the end of each window of 2 s, from counts of the samples that lie
above or below certain limits. Saturation is checked at every sample.
"""

from streamgait.channels import GRAVITY_M_S2
from streamgait.detectors.base import FIRST_FAULT, report
from streamgait.kernels.jit import Record, kernel, record
from streamgait.kernels.vectors import VECTOR, Vector, length, load, plus, store
from streamgait.samples import Floats

REASONS = (
    "wrong unit: acceleration seems to be in g; state it with --unit acc=g",
    "no gravity: acceleration must include it, so send the raw accelerometer",
    "wrong unit: acceleration is far above gravity; state its unit with --unit acc=UNIT",
    "wrong unit: angular rate seems to be in rad/s; state it with --unit gyr=rad/s",
    "wrong unit: angular rate is beyond any foot's; state its unit with --unit gyr=UNIT",
    "saturated: the gyroscope reaches the end of its range; set it to 1000 deg/s or more",
    "wrong unit: acceleration seems to be in g, and angular rate in rad/s; "
    "state them with --unit acc=g --unit gyr=rad/s",
    "wrong unit: acceleration and angular rate seem to be raw counts; "
    "state their scales as in --unit acc=16384/g --unit gyr=131/dps",
)
IN_G, NO_GRAVITY, ACC_TOO_LARGE, IN_RADIANS, GYR_TOO_LARGE, SATURATED, BOTH_SMALL, BOTH_LARGE = (
    range(len(REASONS))
)
WINDOW = 200
"""How many samples each check of the units covers."""
OFTEN, FLIGHT_COUNT, STANCE_COUNT, MOSTLY = (share * WINDOW for share in (0.1, 0.2, 0.3, 0.8))
"""Numbers of samples in a window. More than FLIGHT_COUNT weightless ones suggest missing gravity,
and more than STANCE_COUNT near a size of 1 suggest a stance that is measured in g."""

NEAR_ONE = 0.15
"""How closely a foot in stance reads gravity, in g."""
WEIGHTLESS_M_S2, JOLT_M_S2, HEAVY_M_S2 = 3.0, 15.0, 60.0
"""Sizes of acceleration. Only a runner's flight is below the first, every stride exceeds the
second, and only impacts exceed the third."""
MIN_GRAVITY_M_S2 = 0.5 * GRAVITY_M_S2
"""A window's mean acceleration is at least this if it includes gravity, however a limb swings."""
SPINNING_DEG_S = 4000.0
"""An impossible angular rate, twice that of a sprinter's foot."""
IN_RADIANS_FROM, IN_RADIANS_TO = 2.0, 20.0
"""The range of a leg's peak angular rate in rad/s. Nothing that is jolted as in walking turns so
slowly in deg/s."""
MIN_RANGE_DEG_S = 120.0
"""No gyroscope saturates below this. The smallest range that is sold is 125 deg/s."""
MIN_CLIPPED = 4
"""For how many samples a saturated axis must be constant while another changes. If all axes are
constant, the link has dropped out instead."""
MIN_REPEATS = 2
"""How often the input must have repeated the value in that time. One repeat happens by chance."""
UNCHANGED_DEG_S = 1e-6

TALLY = record(
    count="i8",
    near_one="i8",
    weightless="i8",
    heavy="i8",
    jolts="i8",
    jolts_in_g="i8",
    spinning="i8",
    peak_rate="f8",
    total=VECTOR,
)
HEALTH = record(
    tally=TALLY,
    last=VECTOR,
    peak=VECTOR,  # the largest rate that each axis has given
    plateau=("i8", 3),
    repeats=("i8", 3),
    arrival_s="f8",
    reported="i8",  # one bit for saturation, and one for all other faults
    unusable="?",
)


@kernel
def check(health: Record, findings: Record, sample: Floats, has_gyr: bool, index: int) -> bool:
    """Process one sample and report any new fault. Returns False while the signal is unusable."""
    gyr = load(sample, 3) if has_gyr else (0.0, 0.0, 0.0)
    _count(health.tally, load(sample, 0), length(gyr))
    if _is_clipped(health, gyr, sample[-1]):
        _report_once(health, findings, SATURATED, index)
    if health.tally.count == WINDOW:
        fault = _find_fault(health.tally)
        health.unusable = fault >= 0
        if health.unusable:
            _report_once(health, findings, fault, index)
        _clear(health.tally)
    return not health.unusable


@kernel
def _count(tally: Record, acc: Vector, rate: float) -> None:
    size = length(acc)
    tally.count += 1
    tally.near_one += abs(size - 1) < NEAR_ONE
    tally.weightless += size < WEIGHTLESS_M_S2
    tally.heavy += size > HEAVY_M_S2
    tally.jolts += size > JOLT_M_S2
    tally.jolts_in_g += size > JOLT_M_S2 / GRAVITY_M_S2
    tally.spinning += rate > SPINNING_DEG_S
    tally.peak_rate = max(tally.peak_rate, rate)
    store(tally.total, plus(load(tally.total, 0), acc, 1.0))


@kernel
def _clear(tally: Record) -> None:
    tally.count = tally.near_one = tally.weightless = tally.heavy = 0
    tally.jolts = tally.jolts_in_g = tally.spinning = 0
    tally.peak_rate = 0.0
    store(tally.total, (0.0, 0.0, 0.0))


@kernel
def _is_clipped(health: Record, gyr: Vector, arrival_s: float) -> bool:
    """Whether an axis is constant near the largest rate that it has ever given."""
    moves = length(plus(gyr, load(health.last, 0), -1.0)) > UNCHANGED_DEG_S
    is_new, clipped = arrival_s != health.arrival_s, False
    health.arrival_s = arrival_s
    for axis in range(3):
        size = abs(gyr[axis])
        health.peak[axis] = max(health.peak[axis], size)
        at_end = size > max(MIN_RANGE_DEG_S, 0.9 * health.peak[axis])
        flat = at_end and abs(gyr[axis] - health.last[axis]) < UNCHANGED_DEG_S
        health.plateau[axis] = health.plateau[axis] + moves if flat else 0
        health.repeats[axis] = health.repeats[axis] + is_new if flat else 0
        clipped |= health.plateau[axis] >= MIN_CLIPPED and health.repeats[axis] >= MIN_REPEATS
    store(health.last, gyr)
    return clipped


@kernel
def _find_fault(tally: Record) -> int:
    """The index in REASONS of the fault that a full window shows, or -1."""
    in_radians = IN_RADIANS_FROM < tally.peak_rate < IN_RADIANS_TO
    if tally.near_one > STANCE_COUNT and tally.weightless > MOSTLY:
        return BOTH_SMALL if tally.jolts_in_g > OFTEN and in_radians else IN_G
    if tally.weightless > FLIGHT_COUNT and length(load(tally.total, 0)) < MIN_GRAVITY_M_S2 * WINDOW:
        return NO_GRAVITY
    if tally.heavy > MOSTLY:
        return BOTH_LARGE if tally.spinning > OFTEN else ACC_TOO_LARGE
    if tally.spinning > OFTEN:
        return GYR_TOO_LARGE
    if tally.jolts > OFTEN and in_radians:
        return IN_RADIANS
    return -1


@kernel
def _report_once(health: Record, findings: Record, fault: int, index: int) -> None:
    # Later windows of one fault can look like another, so only the first is reported.
    bit = 2 if fault == SATURATED else 1
    if not health.reported & bit:
        health.reported |= bit
        report(findings, FIRST_FAULT + fault, index, index, 1.0)
