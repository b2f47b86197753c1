"""One stride of a foot IMU, from foot flat to foot flat: its path, and what is read from that."""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Self

import numpy as np

from streamgait.analysis.clearance import RATE_HZ
from streamgait.kernels import strapdown, stride_shape
from streamgait.kernels.machines import aligned
from streamgait.kernels.network import MAX_UNITS, Layers, regress
from streamgait.kernels.strapdown import HEIGHT, NORTH, PATH_COLUMNS, UP, VELOCITY
from streamgait.models import Model, files, load_model
from streamgait.samples import Floats

NETWORK_FILE = files.BUNDLED / "parts" / "foot-path.npz"
"""`training/foot_path.py` fits it, on IMUs that are simulated from marker walks."""
LENGTH_WEIGHTS = (0.028, 0.133)
"""For `length_terms`. `python -m benchmarks length` fits them, and scores them on new people."""
HARD_IMPACT = 9.2
"""The logarithm of an impact's summed squared bends, in m/s2, at which the sensor loses as much
velocity in it as it does to an error of tilt."""


class Reading(NamedTuple):
    """What the network makes of a path. `when` is the minimum's time, as a share of the swing."""

    mtc_mm: float
    mid_swing_mm: float
    has_minimum: float
    when: float
    height_error_mm: float


OUTPUTS = len(Reading.__annotations__)


@dataclass(frozen=True)
class FootPath:
    """`rows` start at row `first` of `imu`. `lift` and `land` count from there."""

    imu: Floats
    rows: Floats
    first: int
    lift: int
    land: int
    rests_deg_s: tuple[float, float]
    climb_m: float

    @classmethod
    def of(cls, imu: Floats, lift: int, land: int) -> Self | None:
        """Between the stillest rows before a toe off and after a strike, if none is missing."""
        first, first_deg_s = strapdown.stillest(imu, 0, lift)
        last, last_deg_s = strapdown.stillest(imu, land + 2, len(imu))
        if not math.isfinite(first_deg_s + last_deg_s):
            return None
        rows = np.empty((last + 1 - first, PATH_COLUMNS))
        climb_m = strapdown.trace(imu, first, 1 / RATE_HZ, land - first, rows)
        path = cls(imu, rows, first, lift - first, land - first, (first_deg_s, last_deg_s), climb_m)
        return path if math.isfinite(climb_m) else None

    @property
    def turn_deg(self) -> float:
        cosine = float(self.rows[0, NORTH:] @ self.rows[-1, NORTH:])
        return math.degrees(math.acos(min(max(cosine, -1.0), 1.0)))

    def length_terms(self) -> tuple[float, float, float]:
        """The length as integrated, and two signs that it is too short.

        Left-over upward velocity comes of a gyroscope that lags, and a foot that still rolls at
        its rests has a velocity there that was taken for none.
        """
        last, (north, east, _), (to_north, to_east, rise) = (
            len(self.rows) - 1,
            self.rows[-1, :VELOCITY].tolist(),
            self.rows[-1, VELOCITY:UP].tolist(),
        )
        impact = stride_shape.bends(self.imu, self.first + self.land - 3, self.first + last)
        tilt_share = 1 / (1 + math.exp(2 * (math.log1p(impact) - HARD_IMPACT)))
        # The path has all its drift taken off at the impact. A tilt's share of it grew evenly.
        earlier_s = tilt_share * (self.land - last / 2) / RATE_HZ
        length_m = math.hypot(north - to_north * earlier_s, east - to_east * earlier_s)
        return length_m, rise * length_m, sum(self.rests_deg_s) / 100 * last / RATE_HZ

    def length_m(self) -> float:
        length_m, *signs = self.length_terms()
        return length_m + sum(w * sign for w, sign in zip(LENGTH_WEIGHTS, signs, strict=True))

    def features(self) -> Floats:
        features = np.zeros(stride_shape.FEATURES, np.float32)
        arguments = self.first, self.lift, self.land, 1 / RATE_HZ
        stride_shape.describe(self.imu, self.rows, *arguments, features)
        return features

    def read(self) -> Reading:
        outputs, scratch = np.empty(MAX_UNITS, np.float32), np.empty((2, MAX_UNITS), np.float32)
        regress(self.features(), _layers(), outputs, scratch)
        return Reading(*outputs[:OUTPUTS].tolist())

    def heights_mm(self, ahead_m: float, below_m: float, left_m: float = 0.0) -> Floats:
        """Of a point that is fixed to the sensor, above its height at foot flat."""
        point = strapdown.foot_point(self.rows, self.lift, ahead_m, below_m, left_m)
        heights_mm: Floats = 1000 * (
            self.rows[:, HEIGHT] + self.rows[:, UP:NORTH] @ point + below_m
        )
        return heights_mm

    def fastest_row(self) -> int:
        places = self.rows[self.lift : self.land + 1, :HEIGHT]
        return self.lift + int((np.diff(places, axis=0) ** 2).sum(axis=1).argmax())


@cache
def _layers() -> Layers:
    model: Model = load_model(NETWORK_FILE)
    first = model.array("layer_0", stride_shape.FEATURES + 1, None)
    second = model.array("layer_1", first.shape[1] + 1, None)
    last = model.array("layer_2", second.shape[1] + 1, OUTPUTS)
    model.expect(max(first.shape[1], second.shape[1]) <= MAX_UNITS, "a layer is too wide")
    return aligned(first), aligned(second), aligned(last)
