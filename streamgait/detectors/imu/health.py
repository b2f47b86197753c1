"""Names what is wrong with an IMU stream: a unit, missing gravity, or too small a range."""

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
WINDOW = 200  # samples between verdicts
OFTEN, FLIGHT_COUNT, STANCE_COUNT, MOSTLY = (share * WINDOW for share in (0.1, 0.2, 0.3, 0.8))

NEAR_ONE = 0.15  # in g: how closely a foot in stance reads gravity
WEIGHTLESS_M_S2, JOLT_M_S2, HEAVY_M_S2 = 3.0, 15.0, 60.0
"""Only a runner's flight is below the first, any stride passes the second, impacts the third."""
MIN_GRAVITY_M_S2 = 0.5 * GRAVITY_M_S2
"""What remains of gravity in a window's mean, however a limb swings."""
SPINNING_DEG_S = 4000.0  # twice a sprinter's foot
IN_RADIANS_FROM, IN_RADIANS_TO = 2.0, 20.0
"""A leg's peak rate in rad/s. Nothing that is jolted as in walking turns so little in deg/s."""
MIN_RANGE_DEG_S = 120.0  # The smallest that is sold is 125.
MIN_CLIPPED = 4
"""Samples for which one axis stays put while another moves. If all stay, the link dropped out."""
MIN_REPEATS = 2
"""How often the input must have repeated the value in that time. Once happens by chance."""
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
    peak=VECTOR,
    plateau=("i8", 3),
    repeats=("i8", 3),
    arrival_s="f8",
    reported="i8",  # a bit for saturation, and one for the rest
    unusable="?",
)


@kernel
def check(health: Record, findings: Record, sample: Floats, has_gyr: bool, index: int) -> bool:
    """Take one sample and report each fault once. False while no event could be trusted."""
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
    """Whether an axis lies flat at the largest rate that it ever gave."""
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
    # Later windows of one fault can look like another, so only the first verdict is told.
    bit = 2 if fault == SATURATED else 1
    if not health.reported & bit:
        health.reported |= bit
        report(findings, FIRST_FAULT + fault, index, index, 1.0)
