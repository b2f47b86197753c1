"""The events that the engine reports. Times are in seconds from the stream's first sample."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from operator import attrgetter
from typing import Any, ClassVar, Self

from streamgait.channels import Side
from streamgait.errors import UsageError


@dataclass(frozen=True, slots=True)
class Event:
    """The base of all gait events: something that happened to one walker at one time.

    Events are immutable. Every type has these fields.

    Attributes:
        type: The name of the event's type in JSON and CSV, such as "heel_strike".
        device: The name of the walker or device.
        side: "left" or "right". None if the foot is unknown, or the event concerns both feet.
        time_s: When it happened, in seconds from the stream's first sample.
        detected_s: The time of the last sample that was needed to detect it.
        clock_s: `time_s` on the device's own clock or in Unix seconds, if a `clock` was asked for,
            and otherwise None. Each subclass declares this field, so that it comes last.
    """

    type: ClassVar[str]
    device: str
    side: Side
    time_s: float
    detected_s: float

    def to_dict(self) -> dict[str, Any]:
        """The event as it is written to JSON."""
        values = dict(zip(FIELD_NAMES[self.type], _FIELD_GETTERS[self.type](self), strict=True))
        if (clock_s := getattr(self, "clock_s", None)) is not None:
            values["clock_s"] = clock_s
        return values


@dataclass(frozen=True, slots=True)
class HeelStrike(Event):
    """A foot's first contact with the ground, whichever part of the foot lands first.

    Attributes:
        confidence: How sure the detector is, from 0 to 1. It ranks events, and is not a calibrated
            probability.
    """

    type: ClassVar[str] = "heel_strike"
    confidence: float
    clock_s: float | None = None


@dataclass(frozen=True, slots=True)
class ToeOff(Event):
    """The moment at which a foot leaves the ground.

    Attributes:
        confidence: How sure the detector is, from 0 to 1. It ranks events, and is not a calibrated
            probability.
    """

    type: ClassVar[str] = "toe_off"
    confidence: float
    clock_s: float | None = None


@dataclass(frozen=True, slots=True)
class Stride(Event):
    """The timing and length of one stride, from a heel strike to the same foot's next.

    `time_s` is the strike that ends the stride. With an IMU on the foot, the event comes at the
    foot flat after that strike, since the length cannot be computed earlier. A value that the
    sensors cannot give is None.

    Attributes:
        stride: The stride's number. Stride n starts at this side's nth strike. No stride is
            measured across a gap or a pause, so a number is skipped there.
        stride_s: The time between the two strikes.
        stance_s: The time from the first strike to the toe off.
        swing_s: The time from the toe off to the second strike.
        double_support_s: The part of the stance in which the other foot was on the ground too.
        step_s: The time from the other foot's strike to the second strike.
        length_m: How far the foot went along the floor, or along a treadmill's belt.
        speed_m_s: `length_m` divided by `stride_s`.
    """

    type: ClassVar[str] = "stride"
    stride: int
    stride_s: float
    stance_s: float | None
    swing_s: float | None
    double_support_s: float | None
    step_s: float | None
    length_m: float | None = None
    speed_m_s: float | None = None
    clock_s: float | None = None


@dataclass(frozen=True, slots=True)
class Gap(Event):
    """A stretch of missing samples, which starts at `time_s` and lasts for `duration_s`."""

    type: ClassVar[str] = "gap"
    duration_s: float
    clock_s: float | None = None


@dataclass(frozen=True, slots=True)
class SensorFault(Event):
    """A report that a sensor gives nothing usable, or not what its channel names claim.

    Attributes:
        reason: The fault in words. It starts with its kind, such as "dead", "stuck" or "silent".
    """

    type: ClassVar[str] = "sensor_fault"
    reason: str
    clock_s: float | None = None


@dataclass(frozen=True, slots=True)
class Mtc(Event):
    """The minimum toe clearance (MTC) of one swing, above the toe's height at foot flat.

    On stairs, in turns and in running, both `mtc_mm` and `mid_swing_mm` are None.

    Attributes:
        stride: The number of the stride that the swing belongs to.
        mtc_mm: The clearance. None if the swing has no minimum, or if a gap hides it.
        method: "marker" for a measurement, or "imu" for an estimate.
        mid_swing_mm: The toe's height at the foot's peak speed. A swing without a minimum has this
            too.
        sd_mm: The standard error of an estimate. None for a measurement.
        change_mm: `mtc_mm` minus the median of this foot's recent clearances.
    """

    type: ClassVar[str] = "mtc"
    stride: int
    mtc_mm: float | None
    method: str
    mid_swing_mm: float | None = None
    sd_mm: float | None = None
    change_mm: float | None = None
    clock_s: float | None = None


@dataclass(frozen=True, slots=True)
class MtcForecast(Event):
    """A forecast of a foot's minimum toe clearance in one of its next strides.

    Attributes:
        stride: The number of the stride that is forecast.
        k: How many strides ahead that stride is.
        mtc_mm: The expected clearance.
        low_mm: The lower end of the 90% interval.
        high_mm: The upper end of the 90% interval.
        p_below: The probability that the clearance falls below `Analysis.low_mtc_mm`. None if no
            such height was set.
        measure: What is forecast: "mtc", or "mid_swing" for a foot whose swings rarely have a
            minimum.
    """

    type: ClassVar[str] = "mtc_forecast"
    stride: int
    k: int
    mtc_mm: float
    low_mm: float
    high_mm: float
    p_below: float | None
    measure: str = "mtc"
    clock_s: float | None = None


@dataclass(frozen=True, slots=True)
class Symmetry(Event):
    """A comparison of the left foot with the right one, over their latest strides.

    Each index is left minus right, in percent of their mean, and is the median over those strides.
    An index is None if the sensors cannot give it.

    Attributes:
        strides: How many strides the medians are taken over.
        stance_index: The index of stance time.
        swing_index: The index of swing time.
        step_index: The index of step time.
        fz1_index: The index of the force peak at landing.
        fz3_index: The index of the force peak at push-off.
        valley_index: The index of the force between the peaks, as a share of their mean.
        mtc_index: The index of minimum toe clearance.
        kpca_auc: How well kernel PCA tells the two feet's force curves apart, from 0.5 to 1. None
            unless `Analysis.kpca` asks for it.
    """

    type: ClassVar[str] = "symmetry"
    strides: int
    stance_index: float | None
    swing_index: float | None
    step_index: float | None
    fz1_index: float | None
    fz3_index: float | None
    valley_index: float | None
    mtc_index: float | None
    kpca_auc: float | None
    clock_s: float | None = None


@dataclass(frozen=True, slots=True)
class SymmetryChange(Event):
    """An alarm that one of the symmetry indices has moved away from the walker's baseline.

    `side` is the foot whose value moved most.

    Attributes:
        measure: What the index compares, such as "stance", "step" or "mtc".
        change: That foot's value minus its value in the baseline.
        unit: The unit of `change`.
        index: The symmetry index at the time of the alarm, in percent.
        baseline_index: The symmetry index in the baseline, in percent.
    """

    type: ClassVar[str] = "symmetry_change"
    measure: str
    change: float
    unit: str
    index: float
    baseline_index: float
    clock_s: float | None = None


@dataclass(frozen=True, slots=True)
class Bout(Event):
    """A finished stretch of walking, from its first heel strike at `time_s` to its last.

    Attributes:
        duration_s: The time from the first strike to the last.
        steps: The number of strikes. With a sensor on one leg only, one step of the other foot is
            counted between any two strikes.
        cadence_steps_per_min: The cadence, from the mean stride time.
        distance_m: The distance walked. None if the sensors give no stride length.
    """

    type: ClassVar[str] = "bout"
    duration_s: float
    steps: int
    cadence_steps_per_min: float
    distance_m: float | None
    clock_s: float | None = None


@dataclass(frozen=True, slots=True)
class Placement(Event):
    """Where on the body an IMU is worn, as found from its signal.

    The event comes within a walk's first strides, and again if the sensor is moved.

    Attributes:
        place: "foot", "shank", "thigh", "trunk" or "wrist". A sensor on the wrist gives no heel
            strikes or toe offs.
        confidence: How sure the detector is of the place, from 0 to 1.
        stated: The place that the user or a channel name gave, or None. A stated place is used even
            if it differs from `place`.
    """

    type: ClassVar[str] = "placement"
    place: str
    confidence: float
    stated: str | None
    clock_s: float | None = None


@dataclass(frozen=True, slots=True)
class StrikeForecast(Event):
    """A prediction, made at `time_s`, of when a swinging foot will land.

    It comes only if `Analysis.ahead_ms` is set. The `HeelStrike` itself still follows.

    Attributes:
        strike_s: The predicted time of the heel strike.
        low_s: The earlier end of the 90% interval.
        high_s: The later end of the 90% interval.
    """

    type: ClassVar[str] = "strike_forecast"
    strike_s: float
    low_s: float
    high_s: float
    clock_s: float | None = None

    @classmethod
    def made(cls, device: str, side: Side, now_s: float, *times_s: float) -> Self:
        """A forecast made at `now_s`. `times_s` are its `strike_s`, `low_s` and `high_s`."""
        strike_s, low_s, high_s = map(seconds, times_s)
        return cls(device, side, now_s, now_s, strike_s, low_s, high_s)


@dataclass(frozen=True, slots=True)
class Phase(Event):
    """How far a foot is through its stride at `time_s`.

    It comes only if `Analysis.phase_hz` asks for it.

    Attributes:
        percent: 0 at the foot's heel strike, rising to 100 at its next.
    """

    type: ClassVar[str] = "phase"
    percent: float
    clock_s: float | None = None


@dataclass(frozen=True, slots=True)
class Detail(Event):
    """The base of the events that hold the analyses' raw data on one stride, numbered `stride`.

    They are reported only if `Analysis.details` is set.
    """

    stride: int


@dataclass(frozen=True, slots=True)
class Stance(Detail):
    """The force curve of one stance, with its two peaks and the valley between them.

    It comes only if `Analysis.details` is set. Forces are in multiples of `weight`.

    Attributes:
        stride: The number of the stride that the stance belongs to.
        fz1: The first peak, at landing.
        fz2: The valley between the peaks.
        fz3: The second peak, at push-off.
        tz1: When `fz1` occurs, in percent of the stance.
        tz2: When `fz2` occurs, in percent of the stance.
        tz3: When `fz3` occurs, in percent of the stance.
        single_peak: Whether the curve has only one peak, and so no valley. The three forces are
            then read at 25, 50 and 75% of the stance.
        calibrated: Whether `weight` is in newtons.
        weight: The body weight in newtons if `calibrated`, and otherwise what this sensor reads
            under the body weight.
        curve: The force at each percent of the stance.
    """

    type: ClassVar[str] = "stance"
    fz1: float
    fz2: float
    fz3: float
    tz1: float
    tz2: float
    tz3: float
    single_peak: bool
    calibrated: bool
    weight: float
    curve: tuple[float, ...]
    clock_s: float | None = None


@dataclass(frozen=True, slots=True)
class ToeCycle(Detail):
    """The nine features that Lai et al. take from the vertical toe acceleration of one gait cycle.

    It comes only if `Analysis.details` is set.

    Attributes:
        stride: The number of the stride.
        features: The nine values, from which the `lai2009` models forecast toe clearance.
    """

    type: ClassVar[str] = "toe_cycle"
    features: tuple[float, ...]
    clock_s: float | None = None


EVENT_TYPES: tuple[type[Event], ...] = (
    HeelStrike,
    ToeOff,
    Stride,
    Mtc,
    MtcForecast,
    Symmetry,
    SymmetryChange,
    Gap,
    SensorFault,
    Stance,
    ToeCycle,
    Bout,
    Placement,
    StrikeForecast,
    Phase,
)


FIELD_NAMES = {
    kind.type: ("type", *(own.name for own in fields(kind) if own.name != "clock_s"))
    for kind in EVENT_TYPES
}
"""For each type of event, the fields that its JSON always has. That is all but `clock_s`."""
_FIELD_GETTERS = {kind: attrgetter(*names) for kind, names in FIELD_NAMES.items()}


def event_types(names: Iterable[str]) -> frozenset[str]:
    """The names as a set. A name that is not a type of event raises a UsageError."""
    chosen = frozenset(name.strip() for name in names)
    if unknown := sorted(chosen - FIELD_NAMES.keys()):
        raise UsageError(
            f"{unknown[0]!r} is no type of event; choose from {', '.join(FIELD_NAMES)}"
        )
    return chosen


def seconds(value: float) -> float:
    """Round a time to the microsecond, as all events carry it."""
    return round(value * 1e6) / 1e6
