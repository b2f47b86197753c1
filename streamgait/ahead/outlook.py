"""The outputs of a network that looks ahead, and how they are read.

The first group of logits says when the foot lands: not soon, or in one of BINS samples. The second
says where it is in its stride: nowhere, since nobody walks, or at one of PHASES points. The last
output is the logarithm of the strides a second.
"""

import math

from streamgait.kernels.jit import kernel
from streamgait.kernels.network import normalise
from streamgait.samples import Floats

RATE_HZ = 100.0
STEP = 2
"""Samples that the network takes at once."""
BINS, PAST = 36, 6
"""From 60 ms ago to 300 ms ahead, which leaves room around a forecast of 0 or 200 ms."""
PHASES = 25
PHASES_AT = 1 + BINS
PACE_AT = PHASES_AT + 1 + PHASES
OUTPUTS = PACE_AT + 1
PACES_HZ = (0.3, 2.2)
"""The fewest and most strides a second, of a walk that is no pause and of a sprint."""


@kernel
def to_probabilities(outlook: Floats) -> None:
    normalise(outlook[:PHASES_AT])
    normalise(outlook[PHASES_AT:PACE_AT])


@kernel
def landing(outlook: Floats, share: float) -> float:
    """In how many samples the foot has landed with this probability, or the end of sight."""
    for at in range(BINS):
        if share < outlook[1 + at]:
            return float(at - PAST + share / outlook[1 + at])
        share -= outlook[1 + at]
    return BINS - PAST


@kernel
def phase(outlook: Floats) -> float:
    """As a share of the stride: the mean on the circle."""
    along = across = 0.0
    for at in range(PHASES):
        chance, angle = outlook[PHASES_AT + 1 + at], math.tau * at / PHASES
        along, across = along + chance * math.cos(angle), across + chance * math.sin(angle)
    return math.atan2(across, along) / math.tau % 1


@kernel
def pace_hz(outlook: Floats) -> float:
    return min(max(math.exp(outlook[PACE_AT]), PACES_HZ[0]), PACES_HZ[1])
