"""Lights a height field and renders it, with exact depth. Its points are (column, row, -height)."""

import cv2
import numpy as np
from jaxtyping import Float

from eloftr_jax.toolkit import Image, Matrix3, Pose, camera_centre

Map = Float[np.ndarray, "y x"]

# A ray is tried at this many heights, and its first hit is then halved in on.
_SLICES, _HALVINGS = 14, 5


def daylight(heights: Map, rng: np.random.Generator) -> Map:
    """The light on each point: the sky's, which hollows get less of, and on most days a sun's, which casts shadows."""
    dx, dy = (cv2.Sobel(heights, -1, *axis, scale=1 / 8) for axis in ((1, 0), (0, 1)))
    facing = 1 / np.sqrt(1 + dx * dx + dy * dy)
    hollow = sum(np.clip((cv2.blur(heights, (side, side)) - heights) / (0.3 * side), 0, 1) for side in (7, 25))
    sky = (0.65 + 0.35 * facing * (dy + 0.6)) * np.exp(-rng.uniform(0.4, 1.2) * hollow)
    if rng.random() < 0.3:
        return sky
    # Where the light comes from, in the map: above, or below as floodlights do.
    bearing = np.radians(rng.uniform(-175, -5) if rng.random() < 0.85 else rng.uniform(45, 135))
    x, y, slope = float(np.cos(bearing)), float(np.sin(bearing)), float(np.tan(np.radians(rng.uniform(12, 70))))
    sun = np.maximum(slope - x * dx - y * dy, 0) * facing / (1 + slope**2) ** 0.5
    share = rng.uniform(0.3, 0.85)
    return (1 - share) * sky + 1.2 * share * sun * sunlit(heights, bearing, slope)


def sunlit(heights: Map, bearing: float, slope: float) -> Map:
    """1 where a ray gets away that leaves in the direction `bearing` and rises by `slope`, and 0 in shadow."""
    height, width = heights.shape
    side = int(np.hypot(width, height)) + 2
    # Turned so that the light comes from the top. A point is in shadow if one above it reaches over its ray.
    to_turned = cv2.getRotationMatrix2D((width / 2, height / 2), np.degrees(bearing) + 90, 1)
    to_turned[:, 2] += (side - width) / 2, (side - height) / 2
    reach = cv2.warpAffine(heights, to_turned, (side, side)) + slope * np.arange(side, dtype=np.float32)[:, None]
    lit = np.clip(1 - (np.maximum.accumulate(reach) - reach), 0, 1)
    return cv2.warpAffine(lit, to_turned, (width, height), flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP)


def render_relief(
    heights: Map, colours: Map, K: Matrix3, world_to_camera: Pose, size: tuple[int, int]
) -> tuple[Image, Image]:
    """The image and its depth, which is 0 where a ray meets nothing. The camera must be above all heights."""
    centre = camera_centre(world_to_camera).tolist()
    x, y = np.arange(size[0], dtype=np.float32), np.arange(size[1], dtype=np.float32)[:, None]
    to_ray = (world_to_camera[:3, :3].T @ np.linalg.inv(K)).astype(np.float32)
    u, v, w = (row[0] * x + (row[1] * y + row[2]) for row in to_ray)
    w = np.maximum(w, 1e-3)
    u, v = u / w, v / w

    def read(values: Map, level: Image | float, outside: float = -1) -> Image:
        ahead = -level - centre[2]
        return cv2.remap(values, centre[0] + u * ahead, centre[1] + v * ahead, cv2.INTER_LINEAR, borderValue=(outside,))

    step = float(heights.max()) / _SLICES
    level = np.full(size[::-1], -1, np.float32)
    for index in range(_SLICES):
        np.copyto(level, index * step, where=read(heights, index * step) >= index * step)
    hit = level >= 0
    for _ in range(_HALVINGS):
        step /= 2
        level += np.float32(step) * (read(heights, level + step) >= level + step)
    level += step / 2

    depth = np.where(hit, (-level - centre[2]) / w, 0)
    footprint = np.median(depth[hit]) / K[0, 0] if hit.any() else 1
    return read(cv2.GaussianBlur(colours, (0, 0), 0.45 * footprint), level, 0), depth
