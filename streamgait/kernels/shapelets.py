"""The dilated shapelet transform of one window, under a choice of distances.

A shapelet is a short pattern of CHANNELS signals. It is slid along the window and compared with
each *piece*: `length` frames of the window that lie `dilation` frames apart.
"""

import math

import numpy as np

from streamgait.kernels.jit import Record, Records, kernel, record, vector_kernel
from streamgait.samples import Floats

DISTANCES = ("adtw", "manhattan", "euclidean")
ADTW, MANHATTAN, EUCLIDEAN = range(3)
CHANNELS = 4
MAX_LENGTH = 16
WARP_PENALTY = 1.0
"""The cost of a step off the diagonal in amerced DTW. It is aeon's default."""

_PIECE = ("f8", (MAX_LENGTH, CHANNELS))
SHAPELET = record(values=_PIECE, length="i8", dilation="i8", normalised="?", threshold="f8")
WORKSPACE = record(piece=_PIECE, costs=("f8", MAX_LENGTH + 1))


@kernel
def transform(
    window: Floats, shapelets: Records, distance: int, workspace: Record, features: Floats
) -> None:
    """Write three features for each shapelet into `features`.

    They are its smallest distance from a piece, the frame where that piece starts, and the number
    of pieces that are nearer than its threshold. `window` has a row for each frame. Adjacent
    shapelets of the same shape share the work of cutting out and normalising the pieces.
    """
    first = 0
    while first < len(shapelets):
        lead: Record = shapelets[first]
        stop = first
        while stop < len(shapelets) and _same_shape(lead, shapelets[stop]):
            features[3 * stop], features[3 * stop + 1], features[3 * stop + 2] = np.inf, 0, 0
            stop += 1
        for start in range(len(window) - (lead.length - 1) * lead.dilation):
            _cut_piece(window, start, lead, workspace.piece)
            for number in range(first, stop):
                shapelet: Record = shapelets[number]
                apart = _distance_to(workspace.piece, shapelet, distance, workspace.costs)
                if apart < features[3 * number]:
                    features[3 * number], features[3 * number + 1] = apart, start
                features[3 * number + 2] += apart < shapelet.threshold
        first = stop


@kernel
def _same_shape(a: Record, b: Record) -> bool:
    return bool(a.length == b.length and a.dilation == b.dilation and a.normalised == b.normalised)


@vector_kernel
def _cut_piece(window: Floats, start: int, shapelet: Record, piece: Floats) -> None:
    """Copy the frames that a shapelet covers into `piece`, z-normalised if the shapelet is."""
    length = shapelet.length
    for channel in range(CHANNELS):
        mean = spread = 0.0
        for frame in range(length):
            piece[frame, channel] = window[start + frame * shapelet.dilation, channel]
            mean += piece[frame, channel] / length
        if shapelet.normalised:
            for frame in range(length):
                spread += (piece[frame, channel] - mean) ** 2 / length
            scale = 1 / math.sqrt(spread) if spread > 1e-16 else 0.0
            for frame in range(length):
                piece[frame, channel] = (piece[frame, channel] - mean) * scale


@vector_kernel
def _distance_to(piece: Floats, shapelet: Record, distance: int, costs: Floats) -> float:
    values, length = shapelet.values, shapelet.length
    if distance == ADTW:
        return amerced_dtw(piece[:length], values[:length], WARP_PENALTY, costs)
    total = 0.0
    for frame in range(length):
        for channel in range(CHANNELS):
            difference = abs(piece[frame, channel] - values[frame, channel])
            total += difference if distance == MANHATTAN else difference * difference
    return total if distance == MANHATTAN else math.sqrt(total)


@vector_kernel
def amerced_dtw(a: Floats, b: Floats, penalty: float, costs: Floats) -> float:
    """Dynamic time warping in which each step off the diagonal costs `penalty` (Herrmann and
    Webb). `costs` holds one row of the table, and is one longer than `b`."""
    far = 1e300
    for column in range(len(b)):
        costs[column + 1] = far
    for row in range(len(a)):
        diagonal, left = (far if row else 0.0), far
        for column in range(len(b)):
            local = 0.0
            for channel in range(CHANNELS):
                local += (a[row, channel] - b[column, channel]) ** 2
            above = costs[column + 1]
            left = local + min(diagonal, min(above, left) + penalty)
            diagonal, costs[column + 1] = above, left
    total: float = costs[len(b)]
    return total
