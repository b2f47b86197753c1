"""Evaluates a recurrent network of a ReLU layer, two gated recurrent layers and a linear layer.

A gated unit blends its previous value with a proposed one. This is the update-gate network of
Collins, Sohl-Dickstein and Sussillo, "Capacity and trainability in recurrent neural networks",
2017.
"""

import numpy as np
from numpy.typing import NDArray

from streamgait.kernels.jit import Record, record, vector_kernel
from streamgait.kernels.svm import aligned, exp_negative, f32
from streamgait.samples import Floats

Packed = NDArray[np.uint32]
"""A layer's weights as bfloat16, two inputs' in each word, with float32 biases in the last row.

The layers do not fit the L1 cache, so most of the time goes into fetching them. Packing halves it.
"""
Stack = tuple[Packed, Packed, Packed, Packed]
"""The four layers. A gated layer's inputs are the units of the layer below, and then its own units.
Its outputs are all the gates, and then all the proposals."""
WIDTH_MULTIPLE = 16
"""A hidden layer's width is a multiple of this, so that SIMD loops over it have no remainder."""
MAX_WIDTH = 128
"""The most units that a hidden layer may have."""
MEMORY = record(
    units=("f4", 3 * MAX_WIDTH),  # the values of the three hidden layers, end to end
    sums=("f4", 2 * MAX_WIDTH),
)


def pack(layer: Floats) -> Packed:
    """Pack a layer that has a row of weights for each input, and the biases as its last row."""
    padded = np.pad(layer, ((0, 0), (0, -layer.shape[1] % WIDTH_MULTIPLE)))
    words = padded.astype(f32).view(np.uint32)
    halves = (words[:-1] + 0x8000) >> 16
    pairs = np.vstack([halves[::2] << 16 | halves[1::2], words[-1]])
    packed: Packed = aligned(np.zeros(pairs.shape)).view(np.uint32)
    packed[:] = pairs
    return packed


@vector_kernel
def advance(memory: Record, inputs: Floats, stack: Stack) -> None:
    """Run the network for one time step. Its outputs are left in `memory.sums`."""
    units, sums = memory.units[:], memory.sums[:]
    _linear(inputs, stack[0], sums)
    width = stack[0].shape[1]
    for unit in range(width):
        units[unit] = max(sums[unit], f32(0))
    second, third = units[width:], units[width + stack[1].shape[1] // 2 :]
    _gated(units, stack[1], second, sums)
    _gated(second, stack[2], third, sums)
    _linear(third, stack[3], sums)


@vector_kernel
def _gated(inputs: Floats, layer: Packed, units: Floats, sums: Floats) -> None:
    _linear(inputs, layer, sums)
    count = layer.shape[1] // 2
    for column in range(2 * count):
        sums[column] = _tanh(sums[column])
    proposals = sums[count:]
    for unit in range(count):
        units[unit] += (f32(0.5) + f32(0.5) * sums[unit]) * (proposals[unit] - units[unit])


@vector_kernel
def _linear(inputs: Floats, layer: Packed, sums: Floats) -> None:
    """sums = inputs @ weights + biases, eight inputs a pass to save loads and stores of `sums`."""
    biases = layer[len(layer) - 1]
    for column in range(len(biases)):
        sums[column] = _as_float(biases[column])
    for row in range(0, len(layer) - 1, 4):
        x = inputs[2 * row :]
        a, b, c, d = (x[0], x[1]), (x[2], x[3]), (x[4], x[5]), (x[6], x[7])
        first, second, third, fourth = layer[row], layer[row + 1], layer[row + 2], layer[row + 3]
        for column in range(len(biases)):
            sums[column] += (
                _pair(a, first[column])
                + _pair(b, second[column])
                + _pair(c, third[column])
                + _pair(d, fourth[column])
            )


@vector_kernel
def _pair(inputs: tuple[np.float32, np.float32], word: np.uint32) -> np.float32:
    """The weighted sum of two inputs, whose weights are the two halves of `word`."""
    high, low = word & np.uint32(0xFFFF0000), word << np.uint32(16)
    return inputs[0] * _as_float(high) + inputs[1] * _as_float(low)


@vector_kernel
def _as_float(bits: np.uint32) -> np.float32:
    value: np.float32 = np.uint32(bits).view(np.float32)
    return value


@vector_kernel
def _tanh(x: np.float32) -> np.float32:
    small = exp_negative(f32(-2) * abs(x))
    size = (f32(1) - small) / (f32(1) + small)
    return size if x > 0 else -size
