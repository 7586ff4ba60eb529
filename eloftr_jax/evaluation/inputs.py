"""A benchmark's images as its protocol resizes them."""

import hashlib
from typing import NamedTuple

import cv2
import numpy as np

from eloftr_jax.evaluation.protocol import ResizeConfig
from eloftr_jax.evaluation.tasks import Shot
from eloftr_jax.io.files import read_bytes
from eloftr_jax.io.images import decode_for, resize, stored_size
from eloftr_jax.io.levels import Shown
from eloftr_jax.model.config import CELL
from eloftr_jax.ops.geometry import Matrix3, resize_matrix

Size = tuple[int, int]


class Plan(NamedTuple):
    """What will happen to a file, known from its header. Predictions are in the resized image's pixels."""

    digest: str
    size: Size
    resized: Size
    as_authors: bool

    def to_resized(self, size: Size | None = None) -> Matrix3:
        """From the file's pixels, or from those of a copy of `size`."""
        size = size or self.size
        if self.as_authors:
            return np.diag([self.resized[0] / size[0], self.resized[1] / size[1], 1])
        return resize_matrix(size, self.resized)


def plan(shot: Shot, config: ResizeConfig) -> Plan:
    path = shot.path
    data = read_bytes(path)
    size = stored_size(data, str(path))
    if config.short_side:
        scale = config.short_side / min(size)
    else:
        scale = (config.long_side or min(config.max_size, max(size))) / max(size)
    width, height = config.size or (max(round(size[0] * scale), 1), max(round(size[1] * scale), 1))
    if config.as_authors:
        width, height = (max(side // CELL, 1) * CELL for side in (width, height))
    return Plan(hashlib.sha256(data).hexdigest(), size, (width, height), config.as_authors)


def load_resized(shot: Shot, plan: Plan, channels: int = 1) -> Shown:
    image = decode_for(channels, read_bytes(shot.path), str(shot.path))
    image = cv2.resize(image, plan.resized) if plan.as_authors else resize(image, plan.resized)
    return image.astype(np.float32) / 255
