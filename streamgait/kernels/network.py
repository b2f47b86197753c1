"""A perceptron with two hidden layers, as scikit-learn fits it."""

import numpy as np

from streamgait.kernels.jit import vector_kernel
from streamgait.kernels.machines import accumulate, exp_negative
from streamgait.samples import Floats

MAX_UNITS = 256
Layers = tuple[Floats, Floats, Floats]
"""For each layer, a row of weights an input, and the biases as the last row."""


@vector_kernel
def regress(features: Floats, layers: Layers, outputs: Floats, scratch: Floats) -> None:
    """Write the last layer's values. `scratch` holds two rows of MAX_UNITS."""
    _layer(features, layers[0], scratch[0], True)
    _layer(scratch[0], layers[1], scratch[1], True)
    _layer(scratch[1], layers[2], outputs, False)


@vector_kernel
def classify(features: Floats, layers: Layers, probabilities: Floats, scratch: Floats) -> None:
    """Write each class's probability."""
    regress(features, layers, probabilities, scratch)
    normalise(probabilities[: layers[2].shape[1]])


@vector_kernel
def normalise(probabilities: Floats) -> None:
    """Turn logits into probabilities."""
    classes = len(probabilities)
    largest, total = probabilities[0], np.float32(0)
    for index in range(classes):
        largest = max(largest, probabilities[index])
    for index in range(classes):
        probabilities[index] = exp_negative(probabilities[index] - largest)
        total += probabilities[index]
    for index in range(classes):
        probabilities[index] /= total


@vector_kernel
def _layer(inputs: Floats, weights: Floats, outputs: Floats, rectify: bool) -> None:
    biases = weights[len(weights) - 1]
    for unit in range(len(biases)):
        outputs[unit] = biases[unit]
    accumulate(inputs, weights[: len(weights) - 1], outputs)
    if rectify:
        for unit in range(len(biases)):
            outputs[unit] = max(outputs[unit], np.float32(0))
