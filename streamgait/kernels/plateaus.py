"""The shape of a force signal's high and low phases, measured alike whichever way up it is.

The signal is put on a coarse grid and cut at its turning points. Within a phase, a point's *depth*
is its distance from the phase's extreme, as a share of the signal's span. So gain and offset drop
out, and turning the signal over only swaps the two rows of cues.
"""

import math

from streamgait.kernels.jit import kernel
from streamgait.samples import Floats

GRID_HZ = 50  # resolves an edge, and averages noise and mains hum away
GRID_POINTS = 8 * GRID_HZ + 1
SPAN_S = 4  # holds a slow stride, and soon forgets a jolt
BRIDGE_POINTS = 12  # 0.24 s: a longer hole could hide a whole swing
ROUNDING = 1e-12  # a span below this share of the reading is arithmetic, not signal
TURN = 0.65  # of the span: more than the dip between a stance's humps
EDGE = 0.5  # the depth at which a phase starts and ends
EDGE_POINTS = 4  # 80 ms on either side of that hold the steepest part
SHORTEST_S, LONGEST_S = 0.07, 2.0  # from a heel's tap to a very slow stance
FLAT = 0.04  # the depth within which a plateau counts as level
LEVEL_BAND = 0.05  # of the span: the noise that a switch's two levels may have
FINE = 0.005  # added before a logarithm, since smaller shares of the span are noise
USUAL_CHANGE = 0.03  # from stride to stride, in level and in duration

CUES = (
    "duration",
    "depth",
    "flatness",
    "tilt",
    "sag",
    "slope",
    "roughness",
    "dip",
    "entry",
    "exit",
    "level_change",
    "duration_change",
    "seen",
)
DURATION, DEPTH, FLATNESS, TILT, SAG, SLOPE, ROUGHNESS, DIP, ENTRY, EXIT = range(10)
LEVEL_CHANGE, DURATION_CHANGE, SEEN = range(10, 13)
HIGH, LOW = 0, 1


@kernel
def survey(
    times_s: Floats, force: Floats, scratch: Floats, cues: Floats
) -> tuple[int, float, float]:
    """Write the mean cues of the latest unbroken run of phases, in rows HIGH and LOW.

    `scratch` has three rows of GRID_POINTS. Returns the number of whole phases, or -1 if there is
    no edge to speak of; the largest change in a phase's log duration from one stride to the next;
    and the share of samples that lie between the two levels.
    """
    grid = scratch[0, : _resample(times_s, force, scratch[0], scratch[1])]
    low, high = math.inf, -math.inf
    for value in grid[-SPAN_S * GRID_HZ :]:
        low, high = value if value < low else low, value if value > high else high
    if not high - low > ROUNDING * abs(high):
        return -1, 0.0, 0.0
    count, sign = _turning_points(grid, TURN * (high - low), scratch[2])
    whole, unevenness = _walk_back(grid, scratch[2, :count], sign / (high - low), scratch[1], cues)
    return whole, unevenness, _between(times_s, force, low, high) if whole >= 0 else 0.0


@kernel
def weigh(cues: Floats, weights: Floats) -> tuple[float, float]:
    """The log odds that the high phase is the loaded one, and that these are steps at all.

    Each column of `weights` is a tanh unit that sees the cues both ways up. The first answer sums
    the differences and the second the sums, so turning the signal over negates only the first.
    """
    rises, steps = 0.0, 0.0
    for unit in weights.T:
        upright = turned = unit[-4]
        for cue in range(len(CUES)):
            upright += unit[2 * cue] * cues[HIGH, cue] + unit[2 * cue + 1] * cues[LOW, cue]
            turned += unit[2 * cue] * cues[LOW, cue] + unit[2 * cue + 1] * cues[HIGH, cue]
        upright, turned = math.tanh(upright), math.tanh(turned)
        rises += unit[-3] * (upright - turned)
        steps += unit[-2] * (upright + turned) + unit[-1]
    return rises, steps


@kernel
def _resample(times_s: Floats, force: Floats, grid: Floats, counts: Floats) -> int:
    """Write means that end at the last sample, with NaN in long holes, and return how many."""
    if len(times_s) == 0 or not times_s[-1] - times_s[0] > SHORTEST_S:
        return 0
    now_s = times_s[-1] + 1e-5  # keeps rounding from moving a sample that lies on a border
    size = int(min((now_s - times_s[0]) * GRID_HZ + 1, len(grid)))
    grid[:], counts[:] = 0.0, 0.0
    for row in range(len(times_s)):
        age = (now_s - times_s[row]) * GRID_HZ
        if 0 <= age < size and math.isfinite(force[row]):
            grid[size - 1 - int(age)] += force[row]
            counts[size - 1 - int(age)] += 1
    known = -BRIDGE_POINTS - 1
    for at in range(size):
        grid[at] /= counts[at]
        if counts[at]:
            if at - known <= BRIDGE_POINTS:
                for gap in range(known + 1, at):
                    grid[gap] = grid[known] + (grid[at] - grid[known]) * (gap - known) / (
                        at - known
                    )
            known = at
    before = grid[2]
    for at in range(size - 1):  # A median of three removes glitches.
        here, after = grid[at], grid[at + 1]
        if math.isfinite(before + here + after):
            grid[at] = max(min(before, here), min(max(before, here), after))
        before = here
    return size


@kernel
def _turning_points(grid: Floats, turn: float, turns: Floats) -> tuple[int, int]:
    """Write where each phase has its extreme. Returns how many, and 1 if the last is high or -1."""
    count = sign = peak = trough = 0
    for at in range(len(grid)):
        if grid[at] > grid[peak] or math.isnan(grid[peak]):
            peak = at
        if grid[at] < grid[trough] or math.isnan(grid[trough]):
            trough = at
        if sign >= 0 and grid[peak] - grid[at] > turn:
            turns[count], count, sign, trough = peak, count + 1, -1, at
        elif sign <= 0 and grid[at] - grid[trough] > turn:
            turns[count], count, sign, peak = trough, count + 1, 1, at
    turns[count] = peak if sign > 0 else trough
    return count + 1, sign


@kernel
def _walk_back(
    grid: Floats, turns: Floats, scale: float, depths: Floats, cues: Floats
) -> tuple[int, float]:
    """Average whole phases, newest first, up to one that is too short or too long for a step.

    A side with no whole phase yet is described by what there is: the phase that is still running,
    or the one that ended the run. `cues` has two more rows, in which each side's last phase stays.
    """
    cues[:] = 0.0
    last, sides, unevenness = len(turns) - 1, 0, 0.0
    for index in range(last, -1, -1):
        scale = scale if index == last else -scale
        side = HIGH if scale > 0 else LOW
        total, phase = cues[side], cues[2 + side]
        start = int(turns[index - 1]) if index else 0
        stop = int(turns[index + 1]) + 1 if index < last else len(grid)
        for at in range(start, stop):
            depths[at] = scale * (grid[int(turns[index])] - grid[at])
        level, duration = phase[LEVEL_CHANGE], phase[DURATION]
        duration_s = _describe(depths[start:stop], int(turns[index]) - start, phase)
        if math.isnan(duration_s):
            continue
        if (index == last and duration_s > LONGEST_S) or (
            index < last and duration_s < SHORTEST_S and sides < 3
        ):
            break
        sides |= 1 << side
        phase[LEVEL_CHANGE] = scale * grid[int(turns[index])] - math.exp(phase[SAG])
        is_whole = 0 < index < last and SHORTEST_S <= duration_s <= LONGEST_S
        if total[SEEN] == 0:
            for cue in range(LEVEL_CHANGE):
                total[cue] = phase[cue]
        elif is_whole:
            for cue in range(LEVEL_CHANGE):
                total[cue] += (phase[cue] - total[cue]) / (total[SEEN] + 1)
            total[LEVEL_CHANGE] += abs(phase[LEVEL_CHANGE] - level)
            total[DURATION_CHANGE] += abs(phase[DURATION] - duration)
            unevenness = max(unevenness, abs(phase[DURATION] - duration))
        total[SEEN] += is_whole
        if not is_whole and index < last:
            break
    whole = int(cues[HIGH, SEEN] + cues[LOW, SEEN])
    for total in cues[:2]:
        if total[SEEN] > 1:
            for cue in (LEVEL_CHANGE, DURATION_CHANGE):
                total[cue] = math.log((total[cue] / (total[SEEN] - 1) + FINE) / USUAL_CHANGE)
        total[SEEN] = min(total[SEEN], 3)
    return whole if sides == 3 else -1, unevenness


@kernel
def _describe(depths: Floats, extreme: int, cues: Floats) -> float:
    """Write one phase's cues, nearly all as logarithms. Returns its seconds, or NaN for a hole."""
    first, last, end = 0, len(depths) - 1, len(depths) - 1
    while first < extreme and not depths[first] < EDGE:
        first += 1
    while last > extreme and not depths[last] < EDGE:
        last -= 1
    points, size = float(last - first), last - first + 1
    if first > 0:
        points += (EDGE - depths[first]) / (depths[first - 1] - depths[first])
    if last < end:
        points += (EDGE - depths[last]) / (depths[last + 1] - depths[last])
    depth = flatness = tilt = 0.0
    for at in range(first, last + 1):
        depth += depths[at]
        flatness += max(1 - depths[at] / FLAT, 0.0)
        tilt += (2 * at - first - last) * depths[at]
    sag = slope = roughness = 0.0
    middle = size - size // 4 * 2
    for at in range(first + size // 4, last + 1 - size // 4):
        before, after = depths[max(at - 1, 0)], depths[min(at + 1, end)]
        sag += depths[at]
        slope += abs(after - before)
        roughness += abs(after + before - 2 * depths[at])
    if math.isnan(points + depth + slope):
        return math.nan
    cues[DURATION] = math.log(min(points / GRID_HZ, LONGEST_S) + FINE)
    cues[DEPTH] = math.log(depth / size + FINE)
    cues[FLATNESS] = math.log(flatness / size)
    cues[TILT] = 10 * tilt / size**2  # scaled to about the others' spread
    cues[SAG] = math.log(sag / middle + FINE)
    cues[SLOPE] = math.log(slope / middle + FINE / 2)
    cues[ROUGHNESS] = math.log(roughness / middle + FINE / 4)
    dip = max(_dip(depths, first, extreme, 1), _dip(depths, last, extreme, -1))
    cues[DIP] = math.log(dip + 2 * FINE)
    cues[ENTRY] = math.log(_steepest(depths, first) + FINE)
    cues[EXIT] = math.log(_steepest(depths, last) + FINE)
    return points / GRID_HZ


@kernel
def _dip(depths: Floats, edge: int, extreme: int, step: int) -> float:
    """How far the signal falls back on its way from an edge to the extreme: a second hump."""
    nearest, dip = math.inf, 0.0
    for at in range(edge, extreme, step):
        nearest = min(nearest, depths[at])
        dip = max(dip, depths[at] - nearest)
    return dip


@kernel
def _steepest(depths: Floats, edge: int) -> float:
    steepest = 0.0
    for at in range(max(edge - EDGE_POINTS, 0), min(edge + EDGE_POINTS, len(depths) - 1)):
        change = abs(depths[at + 1] - depths[at])
        steepest = change if change > steepest else steepest
    return steepest


@kernel
def _between(times_s: Floats, force: Floats, low: float, high: float) -> float:
    band, since_s = LEVEL_BAND * (high - low), times_s[-1] - SPAN_S
    recent = between = 0
    for row in range(len(force)):
        is_recent = times_s[row] > since_s
        recent += is_recent
        between += is_recent & (force[row] > low + band) & (force[row] < high - band)
    return between / recent
