"""A model's recurrent network as its kernel wants it. Kernels check no bounds, so this does."""

from streamgait.kernels.recurrent import GRAIN, MAX_WIDTH, Stack, pack
from streamgait.models import Model


def checked_stack(model: Model, inputs: int, outputs: int) -> Stack:
    first, second, third = (model.array(f"stack_{n}", None, None).shape[1] for n in range(3))
    second, third = second // 2, third // 2
    fit = all(width % GRAIN == 0 and width <= MAX_WIDTH for width in (first, second, third))
    model.expect(fit, "a layer has an impossible width")
    return (
        pack(model.array("stack_0", inputs + 1, first)),
        pack(model.array("stack_1", first + second + 1, 2 * second)),
        pack(model.array("stack_2", second + third + 1, 2 * third)),
        pack(model.array("stack_3", third + 1, outputs)),
    )
