"""What the engine reports. Times count from the stream's first sample."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from operator import attrgetter
from typing import Any, ClassVar, Self

from streamgait.channels import Side
from streamgait.errors import UsageError


@dataclass(frozen=True, slots=True)
class Event:
    """Something that happened at `time_s`, decided from no sample later than `detected_s`.

    On request, `clock_s` is that time on the device's own clock or in Unix seconds. Each type
    declares it itself, so that it comes after the type's other fields.
    """

    type: ClassVar[str]
    device: str
    side: Side
    time_s: float
    detected_s: float

    def to_dict(self) -> dict[str, Any]:
        """The event as it is written to JSON."""
        values = dict(zip(FIELD_NAMES[self.type], _READERS[self.type](self), strict=True))
        if (clock_s := getattr(self, "clock_s", None)) is not None:
            values["clock_s"] = clock_s
        return values


@dataclass(frozen=True, slots=True)
class HeelStrike(Event):
    """The foot's first contact with the ground, whichever part of it lands first."""

    type: ClassVar[str] = "heel_strike"
    confidence: float
    clock_s: float | None = None


@dataclass(frozen=True, slots=True)
class ToeOff(Event):
    """The foot leaves the ground."""

    type: ClassVar[str] = "toe_off"
    confidence: float
    clock_s: float | None = None


@dataclass(frozen=True, slots=True)
class Stride(Event):
    """From one heel strike to the same foot's next, which is at `time_s`.

    Stride n starts at that side's nth strike, so a number is skipped at each gap or pause. With a
    foot IMU it comes at the foot flat after its strike, since its length needs that.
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
    """Samples were missing from `time_s` on."""

    type: ClassVar[str] = "gap"
    duration_s: float
    clock_s: float | None = None


@dataclass(frozen=True, slots=True)
class SensorFault(Event):
    """A sensor gives nothing usable, or not what its channel names claim."""

    type: ClassVar[str] = "sensor_fault"
    reason: str
    clock_s: float | None = None


@dataclass(frozen=True, slots=True)
class Mtc(Event):
    """A swing's minimum toe clearance above the toe's height at foot flat.

    `mtc_mm` is None if the swing has no minimum or a gap hides it. `mid_swing_mm` is the toe's
    height at the foot's peak speed, which a swing without a minimum has too. Stairs, turns and
    running have neither. `method` is "marker" for a measurement and "imu" for an estimate, whose
    standard error is `sd_mm`. `change_mm` is against this foot's own recent level.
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
    """The clearance expected `k` strides ahead, in stride `stride`, with its 90% interval.

    `p_below` is the probability of falling below the height that the user set, if any.
    `measure` is "mtc", or "mid_swing" for a foot whose swings rarely have a minimum.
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
    """Median symmetry indices over the last `strides`: left minus right, in % of their mean.

    An index is None where the sensors cannot give it. `kpca_auc` is how well kernel PCA tells
    the two feet's force curves apart, from 0.5 to 1, if it was asked for.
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
    """A measure's symmetry has left the walker's baseline. `side` moved most, by `change`."""

    type: ClassVar[str] = "symmetry_change"
    measure: str
    change: float
    unit: str
    index: float
    baseline_index: float
    clock_s: float | None = None


@dataclass(frozen=True, slots=True)
class Bout(Event):
    """A finished walk, from its first strike at `time_s` to its last.

    With a sensor on one leg only, `steps` counts one of the other foot between any two strikes.
    `distance_m` is None where the sensors give no stride length.
    """

    type: ClassVar[str] = "bout"
    duration_s: float
    steps: int
    cadence_steps_per_min: float
    distance_m: float | None
    clock_s: float | None = None


@dataclass(frozen=True, slots=True)
class Placement(Event):
    """Where the signal says that an IMU is worn: on the foot, shank, thigh, trunk or wrist.

    It comes within a walk's first strides, and again if the sensor is moved. A place that was
    `stated` is used all the same. A sensor on the wrist gives no contacts.
    """

    type: ClassVar[str] = "placement"
    place: str
    confidence: float
    stated: str | None
    clock_s: float | None = None


@dataclass(frozen=True, slots=True)
class StrikeForecast(Event):
    """Made at `time_s`: the foot will land at `strike_s`, within a 90% interval."""

    type: ClassVar[str] = "strike_forecast"
    strike_s: float
    low_s: float
    high_s: float
    clock_s: float | None = None

    @classmethod
    def made(cls, device: str, side: Side, now_s: float, *times_s: float) -> Self:
        strike_s, low_s, high_s = map(seconds, times_s)
        return cls(device, side, now_s, now_s, strike_s, low_s, high_s)


@dataclass(frozen=True, slots=True)
class Phase(Event):
    """How far a foot is through its stride at `time_s`, from 0 at its strike up to 100."""

    type: ClassVar[str] = "phase"
    percent: float
    clock_s: float | None = None


@dataclass(frozen=True, slots=True)
class Detail(Event):
    """Raw material of the analyses, reported only on request."""

    stride: int


@dataclass(frozen=True, slots=True)
class Stance(Detail):
    """The force through one stance, at each percent of it, in units of `weight`.

    Fz1 and Fz3 are its two peaks and Fz2 the valley between, at Tz1 to Tz3 percent of stance. A
    curve with a `single_peak` has no valley and is read at 25, 50 and 75% instead. `weight` is the
    body's in newtons if `calibrated`, and otherwise this sensor's own reading for it.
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
    """The nine features that Lai et al. take from the vertical toe acceleration of one cycle."""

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
"""Those that an event always has in JSON."""
_READERS = {kind: attrgetter(*names) for kind, names in FIELD_NAMES.items()}


def event_types(names: Iterable[str]) -> frozenset[str]:
    """The names, if each is a type of event."""
    chosen = frozenset(name.strip() for name in names)
    if unknown := sorted(chosen - FIELD_NAMES.keys()):
        raise UsageError(
            f"{unknown[0]!r} is no type of event; choose from {', '.join(FIELD_NAMES)}"
        )
    return chosen


def seconds(value: float) -> float:
    """Round a time to the microsecond, as all events carry it."""
    return round(value * 1e6) / 1e6
