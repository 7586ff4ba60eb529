"""Pairs of invented landmarks: rows of buildings behind each other, seen from the street through any lens."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from eloftr_jax.projects.bundled.scenes.buildings import Heights, building, in_street
from eloftr_jax.projects.bundled.scenes.relief import daylight, render_relief
from eloftr_jax.toolkit import (
    Image,
    Matrix3,
    Pair,
    Photo,
    Pose,
    Size,
    SyntheticConfig,
    draw_camera,
    grey_of,
    make_pair,
    padded_view,
    photograph,
    place_photo,
    pose,
    sample_photo,
    spread,
    turn,
)

# In degrees. A steeper camera would have rays that lead away from the walls.
_STEEPEST = 38


class _Row(NamedTuple):
    heights: Heights
    paint: Image
    corner: Float[np.ndarray, " 3"]  # of its back wall. The ground is at y = 0, and the first row's front at z = 0


def landmark_pair(
    photo: Photo, other: Callable[[], Photo], config: SyntheticConfig, size: Size, rng: np.random.Generator
) -> Pair:
    """No plane explains such a pair: the rows slide past each other, and the lenses give each its own scale."""
    width, height = max(size) * rng.uniform(0.8, [1.4, 1.3])
    depth = width * rng.uniform(0.2, 1)
    rows = _rows(grey_of(photo, config, rng), width, height, depth, rng)
    spot = np.array([width * rng.uniform(-0.15, 0.15), -height * rng.uniform(0.3, 0.55), 0.3 * depth])
    zoom, closer = config.zoom ** rng.random(), rng.uniform(0.8, 1.6)
    yaw, swing = 0.25 * config.tilt * rng.uniform(-1, 1), 0.35 * config.tilt * spread(config, rng)
    views, poses = [], []
    for side, scale in zip((-1, 1), rng.permutation([closer, closer / zoom]), strict=True):
        distance = max(0.75 * max(size) * 5 ** rng.random() / scale, 2 * spot[2] + 0.4 * width)
        pitch = min(np.degrees(np.arctan(rng.uniform(-0.05, 0.2) - spot[1] / distance)), _STEEPEST)
        R = turn(2, rng.normal(0, 0.07 * config.rotation)) @ turn(0, -pitch) @ turn(1, yaw + side * swing)
        K, T = draw_camera(size, distance * scale, rng), pose(R, np.array([0, 0, distance]) - R @ spot)
        street = grey_of(other(), config, rng)
        image, seen = in_street(
            *_render(rows, K, T, size, rng), sample_photo(street, place_photo(street, 1, rng), size), rng
        )
        views.append(padded_view(photograph(image, config, rng), seen, K, size))
        poses.append(T)
    return make_pair(views[0], views[1], poses[1] @ np.linalg.inv(poses[0]), rng)


def _rows(photo: Photo, width: float, height: float, depth: float, rng: np.random.Generator) -> list[_Row]:
    """From front to back. Each is taller than the one before it, so that all show."""
    rows, count, centred = [], int(rng.integers(2, 5)), rng.random() < 0.5
    for index, z in enumerate(np.linspace(0, depth, count)):
        across = round(width * rng.uniform(0.4, 1))
        down = round(height * rng.uniform(0.85, 1.15) * (index + 1.5) / (count + 0.5))
        heights, paint = building(sample_photo(photo, place_photo(photo, 1, rng), (across, down)), rng)
        x = 0 if centred else width * rng.uniform(-0.3, 0.3)
        rows.append(_Row(heights, paint, np.array([x - across / 2, -down, z + heights.max()])))
    return rows


def _render(
    rows: list[_Row], K: Matrix3, world_to_camera: Pose, size: Size, rng: np.random.Generator
) -> tuple[Image, Image]:
    """The image and its depth. One seed gives all rows the same sun."""
    weather, brightness = rng.integers(2**31), rng.uniform(80, 190)
    image, depth = np.zeros((2, *size[::-1]), np.float32)
    for heights, paint, corner in rows:
        colours = paint * daylight(heights, np.random.default_rng(weather))
        colours *= brightness / colours[heights > 0].mean()
        front, far = render_relief(heights, colours, K, world_to_camera @ pose(np.eye(3), corner), size)
        nearer = (far > 0) & ((depth == 0) | (far < depth))
        image[nearer], depth[nearer] = front[nearer], far[nearer]
    return image, depth
