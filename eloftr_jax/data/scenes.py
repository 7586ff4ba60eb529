"""Scenes of posed RGB-D frames, whichever data set they come from."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from eloftr_jax.io.tables import read_matrix
from eloftr_jax.ops.geometry import Matrix3, Pose


class Frame(NamedTuple):
    image: Path
    depth: Path
    K: Matrix3
    pose: Pose | Path  # world to camera, or a text file of camera to world
    # The (width, height) that K is for, if not the image's own.
    calibrated_size: tuple[int, int] | None = None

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
