"""Evaluates support vector machines, and holds the float32 helpers that the networks share.

An RBF machine is evaluated in float32. Each of its support vectors is stored as a column, so that
the loop over them runs in SIMD registers.
"""

import numpy as np

from streamgait.kernels.jit import vector_kernel
from streamgait.samples import Floats

f32 = np.float32
RBF_WIDTH = 24
"""Features are padded with zeros to this length, so that the loop over them can be unrolled."""


@vector_kernel
def exp_negative(x: np.float32) -> np.float32:
    """exp(x) for x <= 0 to a relative 1e-6, in arithmetic that vectorises where libm does not.

    It splits x / ln 2 into a whole number, which goes straight into the exponent's bits, and a
    remainder within one half of zero, for which six terms of the series suffice.
    """
    x = max(x, f32(-80.0))
    whole = np.rint(x * f32(1.442695041))
    rest = x - whole * f32(0.693147181)
    series = f32(1 / 120) + rest * f32(1 / 720)
    series = f32(1 / 6) + rest * (f32(1 / 24) + rest * series)
    series = f32(1) + rest * (f32(1) + rest * (f32(1 / 2) + rest * series))
    result: np.float32 = series * np.int32((np.int32(whole) + 127) << 23).view(np.float32)
    return result


@vector_kernel
def accumulate(weights: Floats, matrix: Floats, totals: Floats) -> None:
    """totals += weights @ matrix, four rows a pass to spare loads and stores of `totals`."""
    rows, columns = matrix.shape
    whole = rows - rows % 4
    for row in range(0, whole, 4):
        a, b, c, d = weights[row], weights[row + 1], weights[row + 2], weights[row + 3]
        first, second = matrix[row], matrix[row + 1]
        third, fourth = matrix[row + 2], matrix[row + 3]
        for column in range(columns):
            totals[column] += (
                a * first[column] + b * second[column] + c * third[column] + d * fourth[column]
            )
    for row in range(whole, rows):
        a, first = weights[row], matrix[row]
        for column in range(columns):
            totals[column] += a * first[column]


def pack_rbf(support_vectors: Floats, coefficients: Floats, gamma: float) -> Floats:
    """Lay an RBF machine out for `rbf_sum`, with -gamma |x - v|^2 expanded around x . v."""
    count, width = support_vectors.shape
    machine = np.zeros((RBF_WIDTH + 2, count + -count % 16))
    machine[:width, :count] = 2 * gamma * support_vectors.T
    machine[RBF_WIDTH:, :count] = -gamma * (support_vectors**2).sum(axis=1), coefficients
    return aligned(machine)


def rbf_steepness(support_vectors: Floats, coefficients: Floats, gamma: float) -> float:
    """A Lipschitz bound: the most that `rbf_sum` can change when its features move by one unit.

    It is the machine's norm in the kernel's feature space times sqrt(2 gamma), which is the most by
    which the mapping into that space stretches a distance.
    """
    machine = pack_rbf(support_vectors, coefficients, gamma)
    padded = np.pad(support_vectors, ((0, 0), (0, RBF_WIDTH - support_vectors.shape[1])))
    sums = [rbf_sum(vector, machine, gamma) for vector in padded.astype(f32)]
    return float(np.sqrt(2 * gamma * abs(coefficients @ sums)))


def aligned(array: Floats) -> Floats:
    """A float32 copy that starts on a cache line: a SIMD load across two lines costs double."""
    spare = np.empty(array.size + 16, np.float32)
    start = -spare.ctypes.data % 64 // 4
    copy = spare[start : start + array.size].reshape(array.shape)
    copy[...] = array
    return copy


@vector_kernel
def rbf_sum(features: Floats, machine: Floats, gamma: float) -> float:
    """The sum over support vectors v of coefficient * exp(-gamma |features - v|^2)."""
    own = total = f32(0)
    for feature in range(RBF_WIDTH):
        own -= f32(gamma) * features[feature] * features[feature]
    for vector in range(machine.shape[1]):
        exponent = own + machine[RBF_WIDTH, vector]
        for feature in range(RBF_WIDTH):
            exponent += features[feature] * machine[feature, vector]
        total += machine[RBF_WIDTH + 1, vector] * exp_negative(exponent)
    return float(np.float64(total))


@vector_kernel
def distance(one: Floats, other: Floats) -> float:
    """The Euclidean distance between two feature vectors of length RBF_WIDTH."""
    total = f32(0)
    for feature in range(RBF_WIDTH):
        total += (one[feature] - other[feature]) ** 2
    return float(np.sqrt(np.float64(total)))


@vector_kernel
def polynomial_sum(features: Floats, vectors: Floats, coefficients: Floats, degree: int) -> float:
    """The sum over the rows v of `vectors` of coefficient * (features . v + 1) ^ degree.

    It is computed in float64, since its large terms nearly cancel.
    """
    total = 0.0
    for row in range(len(vectors)):
        product = 1.0
        for feature in range(len(features)):
            product += features[feature] * vectors[row, feature]
        total += coefficients[row] * product**degree
    return total
