"""Pairs of invented buildings. A building is the height of each point of its front view above the back wall."""

from collections.abc import Callable

import cv2
import numpy as np
from jaxtyping import Float, UInt8

from eloftr_jax.projects.bundled.scenes.relief import daylight, render_relief
from eloftr_jax.toolkit import (
    Image,
    Pair,
    Photo,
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
    smooth_noise,
    spread,
    turn,
)

Heights = Float[np.ndarray, "h w"]  # in pixels; negative where there is no building


def building_pair(
    photo: Photo, other: Callable[[], Photo], config: SyntheticConfig, size: Size, rng: np.random.Generator
) -> Pair:
    """The nearer camera sees the building at about the size that it is drawn in."""
    extent = round(max(size) * rng.uniform(0.9, 1.4)), round(max(size) * rng.uniform(0.8, 1.2))
    heights, paint = building(sample_photo(grey_of(photo, config, rng), place_photo(photo, 1, rng), extent), rng)
    spot = np.array([*(extent * rng.uniform([0.3, 0.35], [0.7, 0.65])), -np.median(heights[heights > 0])])
    zoom, closer = config.zoom ** rng.random(), rng.uniform(0.9, 1.3)
    yaw, swing = 0.3 * config.tilt * rng.uniform(-1, 1), 0.45 * config.tilt * spread(config, rng)
    views, poses = [], []
    for side, scale in zip((-1, 1), rng.permutation([closer, closer / zoom]), strict=True):
        focal = max(size) * rng.uniform(0.9, 3)
        R = turn(2, rng.normal(0, 0.07 * config.rotation)) @ turn(0, rng.uniform(-25, 5)) @ turn(1, yaw + side * swing)
        K, T = draw_camera(size, focal, rng), pose(R, np.array([0, 0, focal / scale]) - R @ spot)
        colours = paint * daylight(heights, rng)
        colours *= rng.uniform(80, 180) / colours[heights > 0].mean()
        street = grey_of(other(), config, rng)
        image, depth = in_street(
            *render_relief(heights, colours, K, T, size), sample_photo(street, place_photo(street, 1, rng), size), rng
        )
        views.append(padded_view(photograph(image, config, rng), depth, K, size))
        poses.append(T)
    return make_pair(views[0], views[1], poses[1] @ np.linalg.inv(poses[0]), rng)


def building(photo: UInt8[np.ndarray, "h w"], rng: np.random.Generator) -> tuple[Heights, Image]:
    """Its heights, and how much light each point gives back. The photo becomes its paint and its carving."""
    shape, paint = _outline(photo.shape[1], len(photo), rng), photo.astype(np.float32) / 255
    carving = 25 * rng.random() ** 2 * (cv2.GaussianBlur(paint, (0, 0), 1) - cv2.blur(paint, (21, 21)))
    walls = cv2.morphologyEx(shape, cv2.MORPH_CLOSE, np.ones((31, 31), np.uint8))
    openings = np.exp(-rng.uniform(0, 0.25) * np.clip(walls - shape - 1, 0, 6))
    heights = np.where(shape < 0, shape, np.maximum(shape + carving, 0.5))
    return heights, (0.7 + rng.uniform(0.05, 1) * (paint - 0.7)) * openings


def in_street(
    front: Image, depth: Image, street: UInt8[np.ndarray, "h w"], rng: np.random.Generator
) -> tuple[Image, Image]:
    """Puts sky and `street` behind a view of a building, and the street before its foot. Neither has depth."""
    clouds = np.clip(smooth_noise(depth.shape, 6, rng) + 0.4 * smooth_noise(depth.shape, 24, rng), 0, 2)
    low = np.linspace(0, 1, len(depth))[:, None] + 0.05 * smooth_noise(depth.shape, 20, rng)
    behind = np.where(low > rng.uniform(0, 0.9), street, rng.uniform(70, 250) + rng.uniform(0, 30) * clouds)
    depth = np.where(low > rng.uniform(0.7, 1.2), 0, depth)
    image = np.where(depth > 0, front, behind).astype(np.float32)
    return np.clip(cv2.GaussianBlur(image, (0, 0), 0.4), 0, 255), depth


def _outline(width: int, height: int, rng: np.random.Generator) -> Heights:
    """Wings and towers side by side and before each other. Like real ones, many repeat themselves and are symmetric."""
    heights = np.full((height, width), -1, np.float32)
    for index in range(rng.integers(4, 10)):
        across = int(width * (rng.uniform(0.08, 0.4) if index else rng.uniform(0.7, 0.98))) + 4
        down = int(height * (rng.uniform(0.3, 0.98) if index else rng.uniform(0.45, 0.9))) + 4
        part = _wing(min(across, width), min(down, height), width * rng.uniform(0.02, 0.16), rng)
        left = rng.integers(width - part.shape[1] + 1)
        place = heights[-len(part) :, left : left + part.shape[1]]
        np.maximum(place, part, out=place)
    return np.maximum(heights, heights[:, ::-1]) if rng.random() < 0.4 else heights


def _wing(width: int, height: int, depth: float, rng: np.random.Generator) -> Heights:
    """Flat or round, under a flat roof, a gable or a dome."""
    x, y = np.linspace(-1, 1, width, dtype=np.float32), np.arange(height, dtype=np.float32)[:, None]
    rise = min(width * rng.uniform(0.2, 1.2), height / 2) * (rng.random() < 0.75) + 1
    below_top = np.minimum(y / rise, 1)
    half = below_top if rng.random() < 0.45 else np.sqrt(1 - np.square(1 - below_top))
    bulge = 0.4 * width * (rng.random() < 0.35 and width < height) * np.sqrt(np.maximum(half**2 - x**2, 0))
    front = depth * (0.5 + 0.5 * half) + bulge + _storeys(width, height, rng)
    return np.where(np.abs(x) < half, np.maximum(front, 0.5), -1).astype(np.float32)


def _storeys(width: int, height: int, rng: np.random.Generator) -> Heights:
    rows: list[Heights] = []
    while sum(map(len, rows)) < height:
        down, bays = int(rng.uniform(14, 90)), max(int(width / rng.uniform(10, 60)), 1)
        row = np.tile(_bay(-(-width // bays), down, rng), bays)[:, :width]
        rows += [row] * int(rng.integers(1, 3))
    return np.vstack(rows)[:height]


def _bay(width: int, height: int, rng: np.random.Generator) -> Heights:
    """A cornice, a pilaster, and an opening in its frames."""
    bay, scale = np.zeros((height, width), np.float32), min(width, height) * rng.uniform(0.08, 0.3)
    bay[:, : int(width * max(rng.uniform(-0.25, 0.25), 0))] = scale / 2
    bay[: int(height * rng.uniform(0, 0.15))] = scale * rng.uniform(0.2, 1)
    half, top, bottom = width * rng.uniform(0.12, 0.42), height * rng.uniform(0.3, 0.6), height * rng.uniform(0.6, 1)
    arch = min(half, 0.6 * top) * (rng.random() < 0.6)
    for level in (0.3, -0.4, -1.2)[: rng.integers(0, 8)]:
        middle = width // 2
        cv2.rectangle(bay, (middle - int(half), int(top)), (middle + int(half), int(bottom)), (level * scale,), -1)
        cv2.ellipse(bay, (middle, int(top)), (int(half), int(arch)), 0, 180, 360, (level * scale,), -1)
        half, arch = 0.75 * half, 0.75 * arch
    return bay
