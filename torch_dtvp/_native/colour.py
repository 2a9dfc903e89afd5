"""The rotation of ``_common/ops/_colour.py``."""

from torch import Tensor

from .threads import Array, Loop, empty
from .vector import LANES, load, store

ROTATION = (3**-0.5, 3**-0.5, 3**-0.5), (2**-0.5, 0.0, -(2**-0.5)), (6**-0.5, -2 * 6**-0.5, 6**-0.5)


@Loop
def _mix(
    start: int, stop: int, height: int, width: int, matrix: tuple[tuple[float, ...], ...], image: Array, result: Array
) -> None:
    plane = height * width
    for row in range(start, stop):
        for x in range(0, width, LANES):
            at, count = row * width + 2 * plane * (row // height) + x, width - x
            a, b, c = load(image, at, count), load(image, at + plane, count), load(image, at + 2 * plane, count)
            for channel, factors in enumerate(matrix):
                store(result, at + channel * plane, count, factors[0] * a + factors[1] * b + factors[2] * c)


def rotate(image: Tensor, inverse: bool) -> Tensor:
    (batch, *_, width), height, result = image.shape, image[0, 0, ..., 0].numel(), empty(*image.shape)
    _mix(batch * height, height, width, tuple(zip(*ROTATION, strict=True)) if inverse else ROTATION, image, result)
    return result
