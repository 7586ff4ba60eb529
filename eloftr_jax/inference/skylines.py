"""Drops matches on the sky by the whole images' skylines, which a pass on a part of them cannot tell."""

from functools import cached_property

import numpy as np
from jaxtyping import Bool, Int

from eloftr_jax.inference import programs
from eloftr_jax.io.images import Grey
from eloftr_jax.matches import Matches
from eloftr_jax.model.sky import skyline
from eloftr_jax.ops.geometry import Points
from eloftr_jax.ops.padding import CELL


class Skylines:
    def __init__(self, image0: Grey, image1: Grey) -> None:
        self._images = image0, image1

    def on_sky(self, found: Matches) -> Bool[np.ndarray, " n"]:
        """`found` is in these images' pixels."""
        return _above(self._lines[0], found.keypoints0) & _above(self._lines[1], found.keypoints1)

    @cached_property
    def _lines(self) -> list[Int[np.ndarray, " columns"]]:
        return [np.asarray(programs.call(skyline, image[None], None))[0] for image in self._images]


def _above(line: Int[np.ndarray, " columns"], points: Points) -> Bool[np.ndarray, " n"]:
    column, row = np.maximum(points // CELL, 0).astype(int).T
    return row < line.take(column, mode="clip")
