"""Scenes of posed RGB-D frames, whichever data set they come from."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from eloftr_jax.errors import InputError
from eloftr_jax.io.tables import read_matrix
from eloftr_jax.ops.geometry import Matrix3, Pose


class Frame(NamedTuple):
    image: Path
    depth: Path
    K: Matrix3
    pose: Pose | Path  # world to camera, or a text file of camera to world
    # The (width, height) that K is for, if not the image's own.
    calibrated_size: tuple[int, int] | None = None
    # Image, depth and K are of one size, with the principal point at the centre, and are checked for that.
    same_size: bool = False

    def world_to_camera(self) -> Pose:
        """NaN where the tracker lost the camera."""
        if not isinstance(self.pose, Path):
            return self.pose
        T = read_matrix(self.pose, (4, 4), finite=False)
        return np.linalg.inv(T) if np.isfinite(T).all() and np.linalg.det(T) else np.full((4, 4), np.nan)


class Scene(NamedTuple):
    name: str
    frames: dict[int, Frame]
    pairs: Int[np.ndarray, "n 2"]  # keys of `frames`
    overlap: Float[np.ndarray, " n"]


def check_camera(image: Path, K: Matrix3, size: tuple[int, int]) -> None:
    """For a K whose principal point is the centre of the image that it was made for."""
    expected = 2 * K[:2, 2]
    if (np.abs(expected - size) > 0.01 * expected + 2).any():
        sizes = "{}x{}, but its K is for about {:.0f}x{:.0f}".format(*size, *expected)
        raise InputError(f"{image}: the image is {sizes}; index and images come from different releases")
