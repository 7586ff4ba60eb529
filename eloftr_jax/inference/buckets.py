"""The padded shapes that images run in. Padding costs time on every pair, and a new shape costs one compilation."""

from collections.abc import Sequence

import numpy as np

Shape = tuple[int, ...]
# The padded shapes of image 0 and image 1.
Bucket = tuple[Shape, Shape]

_EXACT_PROGRAMS = 4
_STEP = 192


class Buckets:
    """For shapes not known in advance: the first few pairs of shapes get programs of their own, and the rest share."""

    def __init__(self) -> None:
        self._exact: set[Bucket] = set()

    def of(self, shape0: Shape, shape1: Shape) -> Bucket | None:
        """None if the pair runs unpadded."""
        if len(self._exact) < _EXACT_PROGRAMS:
            self._exact.add((shape0, shape1))
        if (shape0, shape1) in self._exact:
            return None
        shared = tuple(-(-max(sides) // _STEP) * _STEP for sides in zip(shape0, shape1, strict=True))
        return shared, shared


def choose_buckets(shapes: Sequence[Bucket]) -> list[Bucket]:
    """For shapes known in advance: one for each mix of landscape and portrait, so four compilations at most."""
    sides = np.array(shapes)
    kinds = (sides[:, :, 0] > sides[:, :, 1]) @ np.array([1, 2])
    largest = {kind: sides[kinds == kind].max(axis=0).tolist() for kind in set(kinds.tolist())}
    return [(tuple(largest[kind][0]), tuple(largest[kind][1])) for kind in kinds.tolist()]
