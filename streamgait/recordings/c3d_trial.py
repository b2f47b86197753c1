"""C3D trials: markers and the model's joint angles, force plates, and stored events as labels."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from streamgait.channels import AXES
from streamgait.errors import DataError
from streamgait.naming import Hints
from streamgait.naming.assign import UnnamedError, maps_a_sensor
from streamgait.naming.spellings import with_unit
from streamgait.recordings.assemble import assemble
from streamgait.recordings.c3d_analog import analog_table, force_plates
from streamgait.recordings.c3d_file import WORD, C3d
from streamgait.recordings.labels import labels_by_name
from streamgait.recordings.recording import Recording
from streamgait.recordings.table import Chunk, Table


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
