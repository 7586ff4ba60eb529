"""Scenes of posed RGB-D frames, whichever data set they come from."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from eloftr_jax.data.conventions import Convention
from eloftr_jax.data.depth import Depth, read_depth
from eloftr_jax.data.evidence import Posed
from eloftr_jax.errors import InputError
from eloftr_jax.io.files import read_bytes
from eloftr_jax.io.images import size_of, stored_size
from eloftr_jax.io.tables import read_matrix
from eloftr_jax.ops.geometry import Matrix3, Pose, resize_matrix


class Frame(NamedTuple):
    image: Path
    depth: Path
    K: Matrix3
    pose: Pose | Path  # world to camera, or a text file in the convention
    # The (width, height) that K is for, if not the image's own.
    calibrated_size: tuple[int, int] | None = None
    # Image and depth are of one size, and are checked for that.
    same_size: bool = False
    convention: Convention = Convention()

    def world_to_camera(self) -> Pose:
        """NaN where the tracker lost the camera."""
        if not isinstance(self.pose, Path):
            return self.pose
        T = read_matrix(self.pose, (4, 4), finite=False)
        if not (np.isfinite(T).all() and np.linalg.det(T)):
            return np.full((4, 4), np.nan)
        if not np.allclose(T[3, :3], 0, atol=1e-3):
            raise InputError(f"{self.pose}: the last row of a pose must be 0 0 0 1; is it transposed?")
        return self.convention.world_to_camera(T)

    def depth_map(self) -> Depth:
        """Along the optical axis, in the poses' unit."""
        depth = read_depth(self.depth) * np.float32(1000 / self.convention.depth_scale)
        if self.convention.depth_along == "axis":
            return depth
        size = self.calibrated_size or stored_size(read_bytes(self.image), str(self.image))
        back = np.linalg.inv(resize_matrix(size, size_of(depth)) @ self.K)
        rays = np.dstack([*np.indices(depth.shape)[::-1], np.ones(depth.shape)]) @ back.T
        return (depth / np.linalg.norm(rays, axis=2)).astype(np.float32)

    def posed(self) -> Posed:
        try:
            return Posed(self.image, self.K, self.world_to_camera(), self.depth_map, self.calibrated_size)
        except InputError:  # It is reported when its turn comes.
            return Posed(self.image, self.K, np.full((4, 4), np.nan))


class Scene(NamedTuple):
    name: str
    frames: dict[int, Frame]
    pairs: Int[np.ndarray, "n 2"]  # keys of `frames`
    overlap: Float[np.ndarray, " n"]
