"""A small renderer of textured planes, with exact depth."""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Float, UInt8

from eloftr_jax.ops.geometry import Matrix3, Pose, resize_matrix, transform, translation


class Face(NamedTuple):
    """The points origin + u * U + v * V. It is seen only from the side that U x V points away from."""

    frame: Matrix3  # columns U, V, origin
    bounded: bool  # to |u|, |v| <= 1
    photo: UInt8[np.ndarray, "y x"]
    uv_to_photo: Matrix3
    contrast: float = 1.0


def sample_photo(photo: UInt8[np.ndarray, "y x"], to_photo: Matrix3, size: tuple[int, int]) -> UInt8[np.ndarray, "h w"]:
    """The photo, mirrored without end, as seen through a homography, without aliasing."""
    centre = np.array(size) / 2
    probe = transform(to_photo, centre + np.array([[0, 0], [1, 0], [0, 1]]))
    footprint = np.sqrt(abs(np.linalg.det(probe[1:] - probe[0])))
    while footprint > 2.2 and min(photo.shape[:2]) > 32:
        photo = photo[: len(photo) // 2 * 2, : photo.shape[1] // 2 * 2]
        photo = np.asarray(cv2.resize(photo, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA))
        to_photo, footprint = resize_matrix((2, 2), (1, 1)) @ to_photo, footprint / 2
    # Twice the samples each way, averaged as a sensor would.
    H = (to_photo @ resize_matrix((2, 2), (1, 1))).astype(np.float32)
    x, y = np.arange(2 * size[0], dtype=np.float32), np.arange(2 * size[1], dtype=np.float32)[:, None]
    u, v, w = (row[0] * x + (row[1] * y + row[2]) for row in H)
    w = 1 / np.copysign(np.maximum(np.abs(w), 1e-9), w)
    fine = cv2.remap(photo, _mirror(u * w, photo.shape[1]), _mirror(v * w, len(photo)), cv2.INTER_LINEAR)
    return np.asarray(cv2.resize(fine, size, interpolation=cv2.INTER_AREA))


def _mirror(position: Float[np.ndarray, "h w"], length: int) -> Float[np.ndarray, "h w"]:
    """OpenCV's own reflection takes a step per period, and so stalls near a plane's horizon."""
    period = np.float32(2 * (length - 1))
    return np.abs(position - period * np.rint(position / period))


def render(
    faces: Sequence[Face], K: Matrix3, world_to_camera: Pose, size: tuple[int, int], gains: Float[np.ndarray, " faces"]
) -> tuple[Float[np.ndarray, "h w"], Float[np.ndarray, "h w"]]:
    """The image, in [0, 255], and its depth, which is 0 where a ray meets nothing."""
    x, y = np.arange(size[0], dtype=np.float32), np.arange(size[1], dtype=np.float32)[:, None]
    nearness = np.full(size[::-1], 1e-2, np.float32)  # 1 / depth
    owner = np.full(size[::-1], -1, np.int16)
    to_uv = {}
    for index, face in enumerate(faces):
        frame = world_to_camera[:3, :3] @ face.frame
        frame[:, 2] += world_to_camera[:3, 3]
        if np.linalg.det(frame) < 1e-6:
            continue
        to_uv[index] = np.linalg.inv(K @ frame)
        u, v, w = (row[0] * x + (row[1] * y + row[2]) for row in to_uv[index].astype(np.float32))
        nearer = w > nearness
        if face.bounded:
            nearer &= np.maximum(np.abs(u), np.abs(v)) <= w
        np.copyto(nearness, w, where=nearer)
        np.copyto(owner, index, where=nearer)

    image = np.full((*size[::-1], *faces[0].photo.shape[2:]), 200, np.float32)
    for index, H in to_uv.items():
        seen, face = owner == index, faces[index]
        left, top, width, height = cv2.boundingRect(seen.view(np.uint8))
        if width:
            box = np.s_[top : top + height, left : left + width]
            texture = sample_photo(face.photo, face.uv_to_photo @ H @ translation(left, top), (width, height))
            shaded = (texture * np.float32(face.contrast) + 150 * (1 - face.contrast)) * np.float32(gains[index])
            np.copyto(image[box].T, shaded.T, where=seen[box].T)
    return image, np.where(owner >= 0, 1 / nearness, 0)
