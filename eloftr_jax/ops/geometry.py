"""Pixel and camera geometry in NumPy. The top-left pixel's centre is (0, 0); sizes are (width, height)."""

import numpy as np
from jaxtyping import Float

Matrix3 = Float[np.ndarray, "3 3"]
Pose = Float[np.ndarray, "4 4"]
Points = Float[np.ndarray, "n 2"]

MIRROR = np.diag([-1.0, 1, 1])


def resize_matrix(old: tuple[int, int], new: tuple[int, int]) -> Matrix3:
    """Takes an image's pixels to those of its resized copy. Edges meet edges, hence the half pixel."""
    sx, sy = new[0] / old[0], new[1] / old[1]
    return np.array([[sx, 0, (sx - 1) / 2], [0, sy, (sy - 1) / 2], [0, 0, 1]])


def translation(x: float, y: float) -> Matrix3:
    return np.array([[1.0, 0, x], [0, 1, y], [0, 0, 1]])


def homogeneous(points: Points) -> Float[np.ndarray, "n 3"]:
    return np.column_stack([points, np.ones(len(points))])


def transform(H: Matrix3, points: Points) -> Points:
    moved = homogeneous(points) @ H.T
    return moved[:, :2] / moved[:, 2:]


def pose(R: Matrix3, t: Float[np.ndarray, " 3"]) -> Pose:
    T = np.eye(4)
    T[:3, :3], T[:3, 3] = R, np.ravel(t)
    return T


def rotation_angle(R: Matrix3) -> float:
    """In degrees. The trace alone would hide a small angle when R is a little off orthonormal, as trackers' are."""
    return float(np.degrees(np.arctan2(np.linalg.norm(R - R.T) / np.sqrt(2), np.trace(R) - 1)))


def camera_centre(world_to_camera: Pose) -> Float[np.ndarray, " 3"]:
    return -world_to_camera[:3, :3].T @ world_to_camera[:3, 3]


def pose_distance(a: Pose, b: Pose) -> tuple[float, float]:
    """How far apart two world-to-camera poses stand, and the degrees between them."""
    return float(np.linalg.norm(camera_centre(a) - camera_centre(b))), rotation_angle(a[:3, :3].T @ b[:3, :3])


def unproject(K: Matrix3, points: Points, depth: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n 3"]:
    return homogeneous(points) @ np.linalg.inv(K).T * depth[:, None]


def move(T: Pose, xyz: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "n 3"]:
    return xyz @ T[:3, :3].T + T[:3, 3]


def turn(axis: int, degrees: float) -> Matrix3:
    """A rotation about x (0), y (1) or z (2)."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.roll(np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]]), (axis, axis), (0, 1))
