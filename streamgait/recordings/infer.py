"""Units and the vertical axis from the data, where the data leave no doubt."""

from dataclasses import dataclass, replace

import numpy as np

from streamgait.channels import ANGLES, AXES, MARKERS, SIDES, Channel, Side
from streamgait.errors import DataError
from streamgait.samples import Floats


@dataclass(frozen=True)
class Evidence:
    """A stretch of a recording. A vector's three columns stand together, in the order x, y, z."""

    channels: list[Channel]
    times_s: Floats
    values: Floats

    @property
    def rate_hz(self) -> float:
        return rate_of(self.times_s)

    def vector(self, side: Side, role: str) -> Floats:
        """A vector's rows in working units where those are known. It has none if it is absent."""
        for column, channel in enumerate(self.channels):
            if (channel.side, channel.role) == (side, role):
                return self.values[:, column : column + 3] * channel.gain
        return np.empty((0, 3))

    def sizes(self, side: Side, role: str) -> Floats:
        return _lengths(self.vector(side, role))

    @property
    def needs_motion(self) -> bool:
        return any(c.role in MARKERS or (c.role == "gyr" and not c.unit) for c in self.channels)

    @property
    def moves(self) -> bool:
        return any(self.shakes(side) or self._travels(side) for side in SIDES)

    def shakes(self, side: Side) -> bool:
        sizes = self.sizes(side, "acc")
        return len(sizes) > 0 and bool(np.percentile(sizes, 99.5) > 1.3 * np.median(sizes))

    def _travels(self, side: Side) -> bool:
        """Whether the toe's path is far longer than its jitter, in any unit."""
        toe = _finite(self.vector(side, "toe"))
        if len(toe) < 20:
            return False
        jitter = np.median(_lengths(np.diff(toe, 2, axis=0)))
        return bool(np.ptp(toe, axis=0).max() > 200 * jitter)


def rate_of(times_s: Floats) -> float:
    """The rate between gaps, to four digits."""
    steps = np.diff(times_s)
    if not (steps > 0).any():
        raise DataError("the file holds only one sample")
    regular = steps[(steps > 0) & (steps < 1.75 * np.median(steps[steps > 0]))]
    return float(f"{1 / regular.mean():.4g}")


def infer_units(evidence: Evidence, notes: list[str]) -> list[Channel]:
    """The channels with every missing unit filled in, but for force, whose scale is free."""
    units: dict[tuple[Side, str], str] = {}
    channels = []
    for channel in evidence.channels:
        if not channel.unit and channel.role in ANGLES:
            channel = replace(channel, unit="deg")
        elif not channel.unit and channel.role != "force":
            kind = "marker" if channel.role in MARKERS else channel.role
            key = (None if kind == "marker" else channel.side), kind
            if key not in units:
                units[key], reason = _JUDGES[kind](evidence, channel.side)
                if (note := f"{kind} is in {units[key]}, {reason}") not in notes:
                    notes.append(note)
            channel = replace(channel, unit=units[key])
        channels.append(channel)
    return channels


def _acc_unit(evidence: Evidence, side: Side) -> tuple[str, str]:
    sizes = evidence.sizes(side, "acc")
    if not sizes.any():
        return "m/s2", "by default: the sensor is silent"
    low, median = np.percentile(sizes, [10, 50])
    if low > 0.4 * median and (
        unit := _within(median, {"g": 1, "m/s2": 9.81, "mg": 1000}, 0.8, 1.7)
    ):
        return unit, "going by the size of gravity"
    raise DataError(
        f"the acceleration has no unit, and its median size of {median:.3g} is not gravity's in "
        "any; state it with --unit acc=m/s2 or --unit acc=g"
    )


def _gyr_unit(evidence: Evidence, side: Side) -> tuple[str, str]:
    sizes = evidence.sizes(side, "gyr")
    peak = np.percentile(sizes, 99) if len(sizes) else 0.0
    if 40 < peak < 2000:
        return "deg/s", "going by its peaks"
    if 0.7 < peak < 35 and evidence.shakes(side):
        return "rad/s", "going by its peaks"
    if peak <= 40 and not (evidence.shakes(side) and peak > 0.7):
        return "deg/s", "by default: the sensor hardly turns"
    raise DataError(
        f"the angular rate has no unit, and its peaks of {peak:.3g} fit no walk; state it with "
        "--unit gyr=deg/s or --unit gyr=rad/s"
    )


def _marker_unit(evidence: Evidence, _: Side) -> tuple[str, str]:
    for side in SIDES:
        toe, heel = evidence.vector(side, "toe"), evidence.vector(side, "heel")
        if len(toe) and len(heel) and len(lengths := _lengths(toe - heel)):
            if unit := _within(float(np.median(lengths)), {"m": 0.2, "cm": 20, "mm": 200}, 0.3, 2):
                return unit, "going by the foot's length"
        elif len(speeds := _lengths(np.diff(toe, axis=0)) * evidence.rate_hz) and (
            unit := _within(np.percentile(speeds, 95), {"m": 2, "mm": 2000}, 0.35, 4)
        ):
            return unit, "going by the toe's speed"
    raise DataError("the markers have no unit; state it with --unit marker=mm or --unit marker=m")


_JUDGES = {"acc": _acc_unit, "gyr": _gyr_unit, "marker": _marker_unit}


def infer_up(evidence: Evidence, stated: str | None, notes: list[str]) -> str:
    """The axis along which the knee is above the foot, or else the one that has a floor."""
    for side in SIDES:
        knee, toe = evidence.vector(side, "knee"), evidence.vector(side, "toe")
        if len(knee) and len(toe) and len(shank := _finite(knee - toe)):
            mean = shank.mean(axis=0)
            if mean.max() > 0.8 * np.linalg.norm(mean):
                return _noted(AXES[mean.argmax()], stated, "the knee's place", notes)
    paths = [_finite(evidence.vector(side, role)) for side in SIDES for role in ("toe", "heel")]
    paths = [path for path in paths if len(path)]
    if paths:
        low, middle, high = np.stack(
            [np.percentile(path, [2, 50, 98], axis=0) for path in paths], 1
        )
        lift = (high - low).max(axis=0)
        rests = (middle - low).sum(axis=0) < 0.42 * (high - low).sum(axis=0)
        floored = rests & (lift > 25) & (lift < 600) & (np.ptp(low, axis=0) < 100)
        runner_up, best = np.sort(lift * floored)[-2:]
        if best > 2 * runner_up:
            return _noted(AXES[(lift * floored).argmax()], stated, "where the feet rest", notes)
        if lift.max() > 50 and not stated and not floored[2]:
            raise DataError(
                "the data leave the vertical axis in doubt; state it with --up x, y or z"
            )
    if not stated:
        notes.append("z is up, by default; --up names another axis")
    return stated or "z"


def _noted(axis: str, stated: str | None, reason: str, notes: list[str]) -> str:
    if axis != stated:
        notes.append(f"{axis} is up, going by {reason}")
    return axis


def _within(value: float, typical: dict[str, float], low: float, high: float) -> str:
    return next((unit for unit, size in typical.items() if low < value / size < high), "")


def _finite(rows: Floats) -> Floats:
    kept: Floats = rows[np.isfinite(rows).all(axis=1)]
    return kept


def _lengths(rows: Floats) -> Floats:
    lengths: Floats = np.linalg.norm(_finite(rows), axis=1)
    return lengths
