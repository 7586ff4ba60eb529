"""The padded shapes that images run in. Padding costs time on every pair, and a new shape costs one compilation."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

Shape = tuple[int, ...]
# The padded shapes of image 0 and image 1.
Bucket = tuple[Shape, Shape]

# Shared canvases are squares of 640, 896 or 1152 pixels. Larger ones are not square.
_LEAST, _STEP, _LARGEST_SQUARE = 640, 256, 1152
# After this many uses, a shape has lost about as much time to padding as a compilation takes.
_RECURRING = 32


class Buckets:
    """For shapes not known in advance: the first gets a program of its own, as do those that keep coming."""

    def __init__(self) -> None:
        self._uses: Counter[Shape] = Counter()

    def of(self, shape0: Shape, shape1: Shape) -> Bucket:
        snug = tuple(map(max, shape0, shape1))
        self._uses[snug] += 1 if self._uses else _RECURRING
        canvas = snug if self._uses[snug] >= _RECURRING else shared_canvas(snug)
        return canvas, canvas


def shared_canvas(shape: Shape) -> Shape:
    sides = tuple(_LEAST - _STEP * (min(_LEAST - side, 0) // _STEP) for side in shape)
    return sides if max(sides) > _LARGEST_SQUARE else (max(sides), max(sides))


def choose_buckets(shapes: Sequence[Bucket]) -> list[Bucket]:
    """For shapes known in advance: one for each mix of landscape and portrait, so four compilations at most."""
    sides = np.array(shapes)
    kinds = (sides[:, :, 0] > sides[:, :, 1]) @ np.array([1, 2])
    largest = {kind: sides[kinds == kind].max(axis=0).tolist() for kind in set(kinds.tolist())}
    return [(tuple(largest[kind][0]), tuple(largest[kind][1])) for kind in kinds.tolist()]
