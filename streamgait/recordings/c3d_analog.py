"""A C3D trial's analog channels, and the force plates that they make."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from streamgait.channels import UNITS
from streamgait.naming.spellings import with_unit
from streamgait.recordings.c3d_file import C3d
from streamgait.recordings.plates import Plate, Plates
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
