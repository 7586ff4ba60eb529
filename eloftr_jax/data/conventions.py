"""The ways in which tools write a pose, and so the ways in which one is misread."""

import itertools
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from eloftr_jax.ops.geometry import Pose, pose

# OpenGL's cameras have y up and look along -z.
_OPENGL = np.diag([1.0, -1, -1, 1])


class Convention(NamedTuple):
    """Of a folder of RGB-D frames."""

    depth_scale: float = 1000  # stored values in one unit of the poses
    pose_direction: Literal["camera-to-world", "world-to-camera"] = "camera-to-world"
    axes: Literal["opencv", "opengl"] = "opencv"

    def world_to_camera(self, stored: Pose) -> Pose:
        T = np.linalg.inv(stored) if self.pose_direction == "camera-to-world" else stored
        return _OPENGL @ T if self.axes == "opengl" else T


class Slip(NamedTuple):
    """What may have gone wrong with world-to-camera poses. Calling it undoes that."""

    inverted: bool = False
    opengl: bool = False
    scalar_last: bool = False

    def __call__(self, T: Pose) -> Pose:
        if self.scalar_last:
            T = pose(Rotation.from_quat(np.roll(Rotation.from_matrix(T[:3, :3]).as_quat(), 1)).as_matrix(), T[:3, 3])
        T = np.linalg.inv(T) if self.inverted else T
        return _OPENGL @ T if self.opengl else T

    def causes(self) -> list[str]:
        texts = (
            "the poses go in the other direction (camera to world, or world to camera)",
            "the cameras have OpenGL's axes (y up, looking along -z)",
            "the quaternions are in the order x y z w, where w x y z is expected",
        )
        return list(itertools.compress(texts, self))


def likeliest(error_of: Callable[[Slip], float]) -> tuple[Slip, float]:
    """And its error. Of those that do about as well, the simplest."""
    errors = {slip: error_of(slip) for slip in _slips()}
    slip = min(errors, key=lambda slip: errors[slip] * 1.5 ** sum(slip))
    return slip, errors[slip]


def _slips() -> Iterator[Slip]:
    return itertools.starmap(Slip, itertools.product((False, True), repeat=3))
