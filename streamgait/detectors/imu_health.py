"""Names what is wrong with an IMU stream: a unit, missing gravity, or too small a range."""

from streamgait.channels import GRAVITY_M_S2
from streamgait.detectors.base import FIRST_FAULT, report
from streamgait.kernels.jit import Record, kernel, record
from streamgait.kernels.vectors import length, load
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

HEALTH = record(
    count="i8",
    near_one="i8",
    weightless="i8",
    heavy="i8",
    jolts="i8",
    jolts_in_g="i8",
    spinning="i8",
    peak_rate="f8",
    last=("f8", 3),
    plateau=("i8", 3),
    told="i8",  # a bit for each reason
    unusable="?",
)


@kernel
def check(health: Record, findings: Record, sample: Floats, index: int) -> bool:
    """Take one sample and report each fault once. False while no event could be trusted."""
    force, rate = length(load(sample, 0)), length(load(sample, 3))
    health.count += 1
    health.near_one += 0.85 < force < 1.15
    health.weightless += force < 3
    health.heavy += force > 60
    health.jolts += force > 15
    health.jolts_in_g += force > 15 / GRAVITY_M_S2
    health.spinning += rate > 4000
    health.peak_rate = max(health.peak_rate, rate)

    for axis in range(3):
        value = sample[3 + axis]
        flat = abs(value - health.last[axis]) < 1e-6 and abs(value) > 120
        health.plateau[axis] = health.plateau[axis] + 1 if flat else 0
        health.last[axis] = value
    longest = max(health.plateau[0], health.plateau[1], health.plateau[2])
    if longest >= 4 and min(health.plateau[0], health.plateau[1], health.plateau[2]) == 0:
        _tell(health, findings, SATURATED, index)

    if health.count == WINDOW:
        fault = _verdict(health)
        health.unusable = fault >= 0
        if health.unusable:
            _tell(health, findings, fault, index)
        health.count = health.near_one = health.weightless = health.heavy = 0
        health.jolts = health.jolts_in_g = health.spinning = 0
        health.peak_rate = 0.0
    return not health.unusable


@kernel
def _verdict(health: Record) -> int:
    in_radians = 2 < health.peak_rate < 20
    if health.near_one > 0.3 * WINDOW and health.weightless > 0.8 * WINDOW:
        return BOTH_SMALL if health.jolts_in_g > 0.1 * WINDOW and in_radians else IN_G
    if health.weightless > 0.2 * WINDOW:
        return NO_GRAVITY
    if health.heavy > 0.8 * WINDOW:
        return BOTH_LARGE if health.spinning > 0.1 * WINDOW else ACC_TOO_LARGE
    if health.spinning > 0.1 * WINDOW:
        return GYR_TOO_LARGE
    if health.jolts > 0.1 * WINDOW and in_radians:
        return IN_RADIANS
    return -1


@kernel
def _tell(health: Record, findings: Record, fault: int, index: int) -> None:
    # Later windows of one fault can look like another, so only the first verdict is told.
    bit = 2 if fault == SATURATED else 1
    if not health.told & bit:
        health.told |= bit
        report(findings, FIRST_FAULT + fault, index, index, 1.0)
