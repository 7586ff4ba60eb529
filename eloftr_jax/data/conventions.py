"""The ways in which tools write poses and depth, and so the ways in which those are misread."""

import itertools
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from eloftr_jax.ops.geometry import Pose, pose

# Where a camera's right, down and forward lie among its own axes, counted from 1.
Axes = tuple[int, ...]
_OPENCV, _OPENGL = (1, 2, 3), (1, -2, -3)


class Convention(NamedTuple):
    """Of a folder of RGB-D frames."""

    depth_scale: float = 1000  # stored values in one unit of the poses
    pose_direction: Literal["camera-to-world", "world-to-camera"] = "camera-to-world"
    axes: Literal["opencv", "opengl"] = "opencv"
    depth_along: Literal["axis", "ray"] = "axis"

    def world_to_camera(self, stored: Pose) -> Pose:
        return Slip(self.pose_direction == "camera-to-world", _OPENGL if self.axes == "opengl" else _OPENCV)(stored)

    def flags_for(self, slip: "Slip") -> str:
        """Those that would mend it, or nothing if there are none for all of it."""
        if (
            slip.scalar_last
            or slip.other_size
            or slip.depth in ("flipped", "inverse")
            or slip.axes not in (_OPENCV, _OPENGL)
        ):
            return ""
        direction = "world-to-camera" if self.pose_direction == "camera-to-world" else "camera-to-world"
        flags = {
            f"--pose-direction {direction}": slip.inverted,
            f"--axes {'opengl' if self.axes == 'opencv' else 'opencv'}": slip.axes == _OPENGL,
            f"--depth-scale {float(f'{self.depth_scale / slip.scale:.3g}'):g}": slip.scale != 1,
            f"--depth-along {'ray' if self.depth_along == 'axis' else 'axis'}": slip.depth in ("ray", "axis"),
        }
        return " ".join(flag for flag, needed in flags.items() if needed)


class Slip(NamedTuple):
    """What may have gone wrong with a scene. Calling it undoes that for a world-to-camera pose."""

    inverted: bool = False
    axes: Axes = _OPENCV
    scalar_last: bool = False
    other_size: bool = False
    # What the depth really is: "ray", "axis" (and taken for the ray's), "flipped" or "inverse".
    depth: str = ""
    scale: float = 1.0  # to multiply it by

    def __call__(self, T: Pose) -> Pose:
        if self.scalar_last:
            T = pose(Rotation.from_quat(np.roll(Rotation.from_matrix(T[:3, :3]).as_quat(), 1)).as_matrix(), T[:3, 3])
        return _turn(self.axes) @ (np.linalg.inv(T) if self.inverted else T)

    def causes(self) -> list[str]:
        named = ", ".join(
            f"{'-' * (x < 0)}{'xyz'[abs(x) - 1]} {way}"
            for x, way in zip(self.axes, ("right", "down", "forward"), strict=True)
        )
        texts = {
            "the poses go in the other direction (camera to world, or world to camera)": self.inverted,
            "the cameras have OpenGL's axes (y up, looking along -z)": self.axes == _OPENGL,
            f"the cameras have other axes ({named})": self.axes not in (_OPENCV, _OPENGL),
            "the quaternions are in the order x y z w, where w x y z is expected": self.scalar_last,
            "the camera is for another image size": self.other_size,
            "the depth is the distance along each ray, not along the optical axis": self.depth == "ray",
            "the depth is along the optical axis already": self.depth == "axis",
            "the depth maps are upside down": self.depth == "flipped",
            "the depth maps hold disparity, or inverse depth": self.depth == "inverse",
            f"the depth is in another unit than the poses, and {1 / self.scale:.3g} times too large": self.scale != 1
            and self.depth != "inverse",
        }
        return [text for text, holds in texts.items() if holds]

    def weighed(self, error: float) -> float:
        """So that of those that do about as well, the simplest wins."""
        return (error + 0.05) * 1.3 ** (
            len(self.causes()) + (self.axes not in (_OPENCV, _OPENGL)) - self.other_size / 2
        )


def pose_slips(quaternions: bool) -> Iterator[Slip]:
    signed = (
        tuple(np.multiply(x, signs).tolist())
        for x in itertools.permutations(_OPENCV)
        for signs in itertools.product((1, -1), repeat=3)
    )
    for axes, inverted in itertools.product([x for x in signed if np.linalg.det(_turn(x)) > 0], (False, True)):
        yield Slip(inverted, axes)
        if quaternions and axes in (_OPENCV, _OPENGL):
            yield Slip(inverted, axes, True)


def _turn(axes: Axes) -> Pose:
    return pose(np.sign(axes)[:, None] * np.eye(3)[np.abs(axes) - 1], np.zeros(3))
