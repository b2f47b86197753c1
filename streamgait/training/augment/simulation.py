"""Simulated IMU signals, for training the IMU detectors.

`simulated` computes what IMUs on the body segments of a marker trial would have measured.
`idle_examples` simulates IMUs that move although nobody steps: shaken in a hand, or on a cyclist.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from streamgait.channels import GRAVITY_M_S2, SIDES, Side, vector
from streamgait.detectors.imu.features import IDLE, ON_TRUNK
from streamgait.detectors.markers import MarkerDetector
from streamgait.kernels.vectors import RATE_HZ
from streamgait.recordings.recording import LABEL_TYPES
from streamgait.samples import Floats
from streamgait.training.data.examples import Example
from streamgait.training.data.walks import Walk, unbroken_runs

UP = np.array([0.0, 0.0, 1.0])
GRAVITY = GRAVITY_M_S2 * UP
LEG = ("heel", "toe", "ankle", "knee", "asis")
LIMBS = {"foot": ("heel", "toe"), "shank": ("ankle", "knee"), "thigh": ("knee", "asis")}
"""The markers at a segment's two ends."""
HIP_BELOW_M = 0.09
"""How far the hip joint lies below the marker on the front of the pelvis."""
RUNNING_STRIDE_S, TREADMILL_M = 0.9, 2.0
"""A foot is taken to run on a treadmill if its strides are shorter in time than the first, and it
stays within the second."""
HIP_HEIGHT_M, BOUNCE_M, ANKLE_SHARE = 0.82, 0.1, 0.2
"""The model of a runner: the hip's height above the ankle, how far the hip sinks from flight to a
long stance, and where the ankle lies as a share of the way from heel to toe."""
LEG_LENGTH_RATIO = 1.01
"""A simulated leg's length, divided by the largest distance from its hip to its ankle."""
MARKER_BLUR = {"foot": 0.9, "shank": 0.9, "thigh": 1.1, "trunk": 1.5, "wrist": 1.2}
"""The width of the markers' Gaussian smoothing, in samples. The less a segment accelerates, the
more of its markers' jitter must be removed."""
RINGING = {"foot": 1.0, "shank": 1.0, "thigh": 0.4, "trunk": 0.12, "wrist": 0.05}
"""How much of a foot's impact reaches each place."""
RINGING_M_S2, RINGING_DEG_S, RINGING_SAMPLES = 12.0, 60.0, 10
"""The size and length of the ringing added at each strike, since markers are too smooth to show an
impact. The size is multiplied by the place's share in RINGING."""
EDGE = 4
"""The number of samples at either end of a signal that differencing and smoothing spoil."""
LOOPED_S = 12.0
"""A trial in a gait lab has only a few strides, so one of them is repeated for this long."""

IDLE_COUNT, IDLE_SAMPLES = 400, 800
"""The number of examples of each kind of motion without steps, and the length of each."""
MAX_SHAKE_DEG_S, MAX_SHAKE_M_S2, SHAKES_HZ = 400.0, 15.0, (0.5, 6.0)
"""The angular rate, acceleration and range of frequencies of a shaking hand."""
CADENCES_HZ = (0.5, 1.8)
CRANK_M, LIMB_M, REACH_M = (0.13, 0.18), 0.45, (0.58, 0.7)
"""A cyclist's geometry: the crank's length, the length of thigh and shank, and the distance from
hip to crank."""
SEAT_DEG = (0.0, 85.0)
"""How far the crank lies ahead of straight below the hip, from a standing to a recumbent rider."""
ROAD_M_S2, ROAD_DEG_S = 4.0, 25.0
"""The scale of the strongest vibration from the road."""


def simulated(walk: Walk, rng: np.random.Generator) -> Iterator[Example]:
    """Examples of an IMU at a random position on each body segment that has markers.

    A walk whose place is the wrist has its forearm's markers under the names of a shank's.
    """
    for side in SIDES[:2]:
        leg = {name: path for name in LEG if (path := _path(walk, side, name)) is not None}
        leg |= _running_leg(walk, side, leg) if leg.keys() == {"heel", "toe"} else {}
        for place, ends in ({"wrist": LIMBS["shank"]} if walk.place == "wrist" else LIMBS).items():
            markers = _joined([leg.get(name) for name in ("heel", "toe", *ends)])
            for start, run in unbroken_runs(markers):
                if len(run) > RATE_HZ:
                    signal = _on_limb(place, gaussian_filter1d(run, MARKER_BLUR[place], 0), rng)
                    yield from _example_of(walk, place, signal, start, (side,), rng)
    pelvis = _joined([_path(walk, side, name) for name in ("asis", "psis") for side in SIDES[:2]])
    for start, run in unbroken_runs(pelvis):
        if len(run) > RATE_HZ and walk.place != "wrist":
            signal = _on_pelvis(gaussian_filter1d(run, MARKER_BLUR["trunk"], 0))
            yield from _example_of(walk, "trunk", signal, start, SIDES[:2], rng)


def _path(walk: Walk, side: Side, marker: str) -> Floats | None:
    """A marker's positions in metres, or None if the walk lacks that marker."""
    path = walk.signal(side, vector(marker), RATE_HZ, MarkerDetector.bridge_s)
    return None if path is None else path / 1000


def _joined(paths: list[Floats | None]) -> Floats:
    """The paths side by side, cut to the shortest. If one is missing, the result has no rows."""
    rows = min(0 if path is None else len(path) for path in paths)
    return np.hstack([np.zeros((0, 3)) if path is None else path[:rows] for path in paths])


def _running_leg(walk: Walk, side: Side, foot: dict[str, Floats]) -> dict[str, Floats]:
    """Simulate the ankle, knee and pelvis markers above a foot that runs on a treadmill.

    The hip sinks in each stance. For any other foot, the result is empty.
    """
    heel, toe = np.hsplit(_joined([foot["heel"], foot["toe"]]), 2)
    strides_s = np.diff(walk.labels.of(LABEL_TYPES[0], side))
    if not (len(strides_s) and np.median(strides_s) < RUNNING_STRIDE_S):
        return {}
    if not np.ptp(heel, axis=0).max() < TREADMILL_M:
        return {}
    times_s, loaded = np.arange(len(heel)) / RATE_HZ, np.zeros(len(heel))
    for own in SIDES[:2]:
        lands, lifts = (np.searchsorted(walk.labels.of(kind, own), times_s) for kind in LABEL_TYPES)
        loaded += lands - lifts
    ankle = heel + ANKLE_SHARE * (toe - heel)
    hip = gaussian_filter1d(ankle, RATE_HZ, axis=0)
    hip[:, :2] += (toe - heel).mean(axis=0)[:2]
    sinking = BOUNCE_M * gaussian_filter1d(loaded - loaded.mean(), 6)
    hip[:, 2] = ankle[:, 2].min() + HIP_HEIGHT_M - sinking
    leg = ankle - hip
    reach = np.linalg.norm(leg, axis=1, keepdims=True)
    ahead = _unit(np.cross(leg, np.cross(UP, (toe - heel).mean(axis=0))))
    bend = np.sqrt((LEG_LENGTH_RATIO * reach.max()) ** 2 - reach**2) / 2
    knee = hip + leg / 2 + ahead * bend
    return {"ankle": ankle, "knee": knee, "asis": hip + HIP_BELOW_M * UP}


def _on_limb(place: str, markers: Floats, rng: np.random.Generator) -> Floats:
    heel, toe, start, end = np.hsplit(markers, 4)
    if place == "thigh":
        end = end - HIP_BELOW_M * UP
    along, foot = _unit(end - start), _unit(toe - heel) * (1, 1, 0)
    heading = gaussian_filter1d(foot * (foot * foot).sum(axis=1, keepdims=True), 30, axis=0)
    normal = _unit(np.cross(along, np.cross(UP, heading)))
    share = rng.uniform(0, 0.2) if place == "wrist" else rng.uniform(0.1, 0.7)
    return imu_signal(start + share * (end - start) + rng.normal(0, 0.03) * normal, along, normal)


def _on_pelvis(markers: Floats) -> Floats:
    left, right, left_back, right_back = np.hsplit(markers, 4)
    back = (left_back + right_back) / 2
    along = _unit((left + right) / 2 - back)
    return imu_signal(back, along, _unit(np.cross(along, left - right)))


def imu_signal(position_m: Floats, along: Floats, normal: Floats) -> Floats:
    """What an IMU measures as it moves along `position_m`: acceleration and angular rate.

    Its attitude is given by the perpendicular unit vectors `along` and `normal`.
    """
    attitude = Rotation.from_matrix(np.stack([along, np.cross(normal, along), normal], axis=2))
    acc = attitude[1:-1].inv().apply(np.diff(position_m, 2, axis=0) * RATE_HZ**2 + GRAVITY)
    gyr = (attitude[:-2].inv() * attitude[2:]).as_rotvec(degrees=True) * RATE_HZ / 2
    return np.pad(np.hstack([acc, gyr])[EDGE - 1 : 1 - EDGE], ((EDGE, EDGE), (0, 0)), mode="edge")


def _unit(vectors: Floats) -> Floats:
    directions: Floats = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    return directions


def _example_of(
    walk: Walk,
    place: str,
    signal: Floats,
    start: int,
    sides: tuple[Side, ...],
    rng: np.random.Generator,
) -> Iterator[Example]:
    """Yield the signal's example, with impacts added. A short signal is looped or left out."""
    example = Example.of(f"{walk.lab} {place}, simulated", place, signal, start, walk.labels, sides)
    if looped := example if len(signal) > LOOPED_S * RATE_HZ / 2 else _looped(example, rng):
        _add_ringing(looped.signal, looped.events[looped.events[:, 1] == 0, 0], RINGING[place], rng)
        yield looped


def _looped(example: Example, rng: np.random.Generator) -> Example | None:
    """Repeat one random stride for LOOPED_S, with a linear trend removed so that its ends meet.

    Returns None if the example has no whole stride.
    """
    positions = example.events[:, 0]
    events = example.events[(positions > EDGE) & (positions < len(example.signal) - EDGE - 2)]
    count = 4 if example.place == ON_TRUNK else 2
    cycles = [
        own
        for own in (events[first : first + count + 1] for first in range(len(events) - count))
        if (own[0, 1:] == own[-1, 1:]).all() and len(np.unique(own[:-1, 1:], axis=0)) == count
    ]
    if not cycles:
        return None
    cycle = cycles[rng.integers(len(cycles))]
    first, last = int(cycle[0, 0]), int(cycle[-1, 0])
    mismatch = example.signal[last] - example.signal[first]
    stride = example.signal[first:last] - np.linspace(-0.5, 0.5, last - first)[:, None] * mismatch
    laps = round(LOOPED_S * RATE_HZ / len(stride))
    events = np.vstack(
        [np.add(cycle[:-1], (lap * len(stride) - first, 0, 0)) for lap in range(laps)]
    )
    signal = np.tile(stride, (laps, 1))
    return replace(example, signal=signal, events=events, known=np.ones((len(signal), 2), bool))


def _add_ringing(signal: Floats, strikes: Floats, share: float, rng: np.random.Generator) -> None:
    """Add the ringing of an impact after each strike, in place."""
    decay = np.exp(-3.3 * np.arange(RINGING_SAMPLES) / RINGING_SAMPLES)[:, None]
    sizes = share * decay * np.repeat([RINGING_M_S2, RINGING_DEG_S], 3)
    for at in strikes[(strikes > 0) & (strikes < len(signal) - RINGING_SAMPLES - 2)].round():
        ringing = rng.normal(size=sizes.shape) * sizes * rng.random()
        signal[int(at) + 1 :][:RINGING_SAMPLES] += ringing


def idle_examples(rng: np.random.Generator) -> list[Example]:
    """Examples of IMUs that move without any step, so that the network learns to report none."""
    known = np.ones((IDLE_SAMPLES, 2), bool)
    return [
        Example(source, IDLE, make(rng), np.empty((0, 3)), known)
        for source, make in (("shaken", _shaken), ("pedalled", _pedalled))
        for _ in range(IDLE_COUNT)
    ]


def _noise(columns: int, width: float, rng: np.random.Generator) -> Floats:
    values: Floats = gaussian_filter1d(rng.normal(size=(IDLE_SAMPLES, columns)), width, axis=0)
    return values / float(values.std())


def _shaken(rng: np.random.Generator) -> Floats:
    """An IMU that rests, sways, or is waved or shaken, in bursts or without a pause."""
    width = float(np.exp(rng.uniform(-0.5, 3.2)))
    effort = np.clip(_noise(1, 25, rng) + rng.uniform(-0.3, 3), 0, 1) * rng.random()
    gyr = _noise(3, width, rng) * effort * rng.uniform(0, MAX_SHAKE_DEG_S) * rng.random(3)
    if rng.random() < 0.2:
        beat = np.sin(np.arange(IDLE_SAMPLES) * 2 * np.pi * rng.uniform(*SHAKES_HZ) / RATE_HZ)
        gyr[:, 0] = beat * effort[:, 0] * rng.uniform(0.1, 1) * MAX_SHAKE_DEG_S
    angle = np.radians(gyr).cumsum(axis=0) / RATE_HZ * (rng.random() < 0.7)
    acc = Rotation.from_rotvec(-angle).apply(Rotation.random(None, rng).apply(GRAVITY))
    acc += _noise(3, width * rng.uniform(0.3, 1), rng) * effort * rng.uniform(0, MAX_SHAKE_M_S2)
    return np.asarray(np.hstack([acc, gyr]) + _noise(6, 0.3, rng) * np.repeat([0.05, 0.5], 3))


def _pedalled(rng: np.random.Generator) -> Floats:
    """An IMU on the foot, shank, thigh or trunk of a cyclist who coasts now and then.

    Points in the plane of the bicycle are complex numbers: real is forwards, and imaginary is up.
    """
    effort = gaussian_filter1d(1.0 * (_noise(1, 80, rng)[:, 0] > rng.uniform(-3, 0)), 20)
    crank = -2 * np.pi * rng.uniform(*CADENCES_HZ) * effort.cumsum() / RATE_HZ + rng.uniform(0, 7)

    def rocking(size: float, beats: int) -> Floats:
        swings: Floats = size * rng.random() * np.sin(beats * crank + rng.uniform(0, 7))
        return swings

    crank += rocking(0.06, 2)
    hip = rocking(0.01, 2) + 1j * (rocking(0.012, 1) + rocking(0.005, 2))
    seat = np.exp(1j * np.radians(rng.uniform(*SEAT_DEG)))
    ankle = -1j * seat * rng.uniform(*REACH_M) + rng.uniform(*CRANK_M) * np.exp(1j * crank)
    leg = ankle - hip
    knee = hip + leg * (0.5 + 1j * np.sqrt(np.maximum((LIMB_M / np.abs(leg)) ** 2 - 0.25, 0.01)))
    toe = ankle + 0.15 * seat * np.exp(1j * (rocking(0.5, 1) + rocking(0.12, 2) - 0.5))
    chest = hip + 0.3j * np.exp(1j * (rocking(0.02, 2) - rng.uniform(0, 0.7)))
    start, end = ((ankle, toe), (ankle, knee), (knee, hip), (hip, chest))[rng.integers(4)]

    def in_space(points: Floats) -> Floats:
        return np.column_stack([points.real, np.zeros(IDLE_SAMPLES), points.imag])

    along = (end - start) / np.abs(end - start)
    place = in_space(start + rng.uniform(0.1, 0.8) * (end - start))
    place[:, 1] = rocking(0.02, 1)
    lean = Rotation.from_rotvec(np.column_stack([rocking(0.08, 1), 0 * crank, rocking(0.08, 1)]))
    signal = imu_signal(place, lean.apply(in_space(along)), lean.apply(in_space(1j * along)))
    bumps = np.abs(_noise(1, 15, rng)) * rng.random() ** 2
    signal += _noise(6, rng.uniform(0.5, 2), rng) * bumps * np.repeat([ROAD_M_S2, ROAD_DEG_S], 3)
    return signal
