"""Evaluates a perceptron with two hidden ReLU layers, as scikit-learn fits it."""

import numpy as np

from streamgait.kernels.jit import vector_kernel
from streamgait.kernels.svm import accumulate, exp_negative
from streamgait.samples import Floats

MAX_UNITS = 256
"""The most units that a hidden layer may have."""
Layers = tuple[Floats, Floats, Floats]
"""Each layer has a row of weights for each input, and the biases as its last row."""


@vector_kernel
def forward(features: Floats, layers: Layers, outputs: Floats, scratch: Floats) -> None:
    """Write the last layer's values into `outputs`. `scratch` has two rows of MAX_UNITS."""
    inputs = features[:]
    for depth in range(3):  # One loop, so that it is compiled once.
        weights, sums = layers[depth], scratch[depth] if depth < 2 else outputs[:]
        rows, floor = len(weights) - 1, np.float32(0 if depth < 2 else -3e38)
        for unit in range(weights.shape[1]):
            sums[unit] = weights[rows, unit]
        accumulate(inputs, weights[:rows], sums)
        for unit in range(weights.shape[1]):
            sums[unit] = max(sums[unit], floor)
        inputs = sums


@vector_kernel
def softmax(probabilities: Floats) -> None:
    """Turn logits into probabilities, in place. This is the softmax function."""
    classes = len(probabilities)
    largest, total = probabilities[0], np.float32(0)
    for index in range(classes):
        largest = max(largest, probabilities[index])
    for index in range(classes):
        probabilities[index] = exp_negative(probabilities[index] - largest)
        total += probabilities[index]
    for index in range(classes):
        probabilities[index] /= total
