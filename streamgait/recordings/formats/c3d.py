"""C3D trials: markers and the model's joint angles, force plates, and stored events as labels.

A C3D trial's analog channels, and the force plates that they make.
"""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from streamgait.channels import AXES, UNITS
from streamgait.errors import DataError
from streamgait.naming import Hints
from streamgait.naming.assign import UnnamedError, maps_a_sensor
from streamgait.naming.spellings import with_unit
from streamgait.recordings.assemble import assemble
from streamgait.recordings.formats.c3d_file import WORD, C3d
from streamgait.recordings.plates import Plate, Plates
from streamgait.recordings.recording import Recording, labels_by_name
from streamgait.recordings.table import Chunk, Table, Weights

VERTICAL_OUTPUTS = {
    1: [2],
    2: [2],
    3: [4, 5, 6, 7],
    4: [2],
    5: [2],
    6: [2, 5, 8, 11],
    7: [4, 5, 6, 7],
}
"""For each type of plate, the outputs that add up to its vertical force."""
CALIBRATED = (4, 5, 6, 7)
"""The types whose outputs are their channels times a matrix."""


def analog_table(trial: C3d) -> Table:
    labels, units = (
        (trial.texts(f"ANALOG:{key}") + [""] * trial.analogs)[: trial.analogs]
        for key in ("LABELS", "UNITS")
    )
    names = [with_unit(name, unit) for name, unit in zip(labels, units, strict=True)]

    def chunks(columns: Sequence[int]) -> Iterator[Chunk]:
        return (Chunk(rows[:, columns]) for rows in trial.read_analogs())

    return Table(trial.path, "C3D", names, chunks, trial.rate_hz * trial.samples_a_frame, True)


def force_plates(trial: C3d, analog: Table) -> Plates | None:
    """Each plate's vertical force becomes a column `plate1`, `plate2` and so on."""
    kinds = trial.numbers("FORCE_PLATFORM:TYPE")[: int(trial.number("FORCE_PLATFORM:USED"))]
    corners = trial.numbers("FORCE_PLATFORM:CORNERS")
    corners *= UNITS["toe"].get("".join(trial.texts("POINT:UNITS")[:1]).lower(), 1.0)
    sums: dict[str, Weights] = {}
    plates = []
    for number, kind in enumerate(np.nan_to_num(kinds).astype(int).tolist()):
        if weights := _vertical_weights(trial, number, kind):
            own = corners[12 * number : 12 * number + 12]
            outline = own.reshape(4, 3) if len(own) == 12 else None
            plates.append(Plate([len(analog.names) + len(sums)], corners=outline))
            sums[f"plate{number + 1} [N]"] = weights
    return Plates(analog.with_sums(sums), plates) if plates else None


def _vertical_weights(trial: C3d, number: int, kind: int) -> Weights:
    """Nothing for a plate of an unknown type, or one whose channels are not in the file."""
    width = (trial.shape("FORCE_PLATFORM:CHANNEL") or (0,))[0]
    channels = trial.numbers("FORCE_PLATFORM:CHANNEL")[width * number :][:width]
    matrix, shape = np.eye(len(channels)), trial.shape("FORCE_PLATFORM:CAL_MATRIX")[:2]
    stated = trial.numbers("FORCE_PLATFORM:CAL_MATRIX")[math.prod(shape) * number :]
    if kind in CALIBRATED and len(shape) == 2 and stated[: math.prod(shape)].any():
        matrix = np.resize(stated, shape[::-1]).T  # Stored a column after the other.
    outputs = VERTICAL_OUTPUTS.get(kind, [])
    if not outputs or max(outputs) >= len(matrix):
        return {}
    pairs = zip(channels.tolist(), matrix[outputs].sum(axis=0).tolist(), strict=False)
    weights = {channel - 1: weight for channel, weight in pairs if weight}
    sound = all(0 <= at < trial.analogs for at in weights)
    return {int(at): weight for at, weight in weights.items()} if sound else {}


def open_c3d(path: Path, hints: Hints) -> Recording:
    """Markers give the events, unless there are none or --channel names analog channels."""
    trial = C3d(path)
    if not (trial.points or trial.analogs):
        held = "segment rotations" if trial.number("ROTATION:USED") else "no analog channels"
        raise UnnamedError(f"it holds {held} and no markers; export it with toe and heel points")
    if trial.frames < trial.claimed - 1:
        raise DataError(
            f"the file is truncated: it ends at frame {trial.frames} of {trial.claimed}"
        )
    recording = _open(trial, hints)
    if trial.frames < trial.claimed:
        recording.remarks.note("text", "it is one frame shorter than its header says")
    recording.counted_from_s = (trial.first_frame - 1) / trial.rate_hz
    recording.labels = labels_by_name(stored_events(trial), recording.counted_from_s)
    return recording


def _open(trial: C3d, hints: Hints) -> Recording:
    analog = analog_table(trial) if trial.analogs else None
    plates = force_plates(trial, analog) if analog else None
    if analog and (maps_a_sensor(hints) or not trial.points):
        return assemble(plates.table if plates else analog, hints, plates)
    return assemble(_point_table(trial), hints, plates)


def _point_table(trial: C3d) -> Table:
    points = (trial.texts("POINT:LABELS") + [""] * trial.points)[: trial.points]
    unit, angle_unit, screen_up = (
        "".join(trial.texts(f"POINT:{key}")[:1]) for key in ("UNITS", "ANGLE_UNITS", "Y_SCREEN")
    )
    names = [
        with_unit(f"{point} {axis}", angle_unit if "angle" in point.lower() else unit)
        for point in points
        for axis in AXES
    ]

    def chunks(columns: Sequence[int]) -> Iterator[Chunk]:
        return (Chunk(rows[:, columns]) for rows in trial.read_points())

    stated_up = {"+X": "x", "+Y": "y", "+Z": "z"}.get(screen_up.upper())
    return Table(trial.path, "C3D", names, chunks, trial.rate_hz, True, stated_up)


def event_times(trial: C3d) -> list[float]:
    """The times in the EVENT group, which are stored as minutes and seconds from frame 1."""
    times = trial.numbers("EVENT:TIMES")
    pairs = times[: len(times) // 2 * 2].reshape(-1, 2)
    used = trial.numbers("EVENT:USED")
    return [60 * m + s for m, s in pairs[: int(used[0] % WORD) if len(used) else None].tolist()]


def stored_events(trial: C3d) -> list[tuple[str, float]]:
    """Each event's context and label in one, and its time."""
    if not (times_s := event_times(trial)):
        return trial.header_events()
    blank = [""] * len(times_s)
    contexts, names = (trial.texts(f"EVENT:{key}") + blank for key in ("CONTEXTS", "LABELS"))
    return [(f"{a} {b}", time_s) for a, b, time_s in zip(contexts, names, times_s, strict=False)]
