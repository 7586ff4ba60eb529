"""The random choices that all kinds of synthetic pair make: how hard, which camera, and which part of a photo."""

import cv2
import numpy as np
from jaxtyping import UInt8

from eloftr_jax.data.config import SyntheticConfig
from eloftr_jax.data.synthetic.appearance import through_filter
from eloftr_jax.io.levels import with_channels
from eloftr_jax.ops.geometry import Matrix3, translation, turn

# Grey, or RGB for `config.appearance` to mix.
Photo = UInt8[np.ndarray, "y x *rgb"]
Size = tuple[int, int]


def spread(config: SyntheticConfig, rng: np.random.Generator) -> float:
    """In [-1, 1], and denser near 0."""
    return rng.uniform(-1, 1) * (1.0 if rng.random() < config.hard else rng.choice([0.25, 0.6]))


def grey_of(photo: Photo, config: SyntheticConfig, rng: np.random.Generator) -> Photo:
    """Or in RGB, under `config.colour`."""
    if config.colour:
        return with_channels(photo, 3)
    if photo.ndim == 2:
        return photo
    return (
        through_filter(photo, rng) if rng.random() < config.appearance / 2 else cv2.cvtColor(photo, cv2.COLOR_RGB2GRAY)
    )


def draw_camera(size: Size, focal: float, rng: np.random.Generator) -> Matrix3:
    """The axis meets the image anywhere in its middle part, so views overlap only partly."""
    x, y = np.array(size) * (0.5 + 0.17 * rng.uniform(-1, 1, 2))
    return np.array([[focal, 0, x], [0, focal, y], [0, 0, 1]])


def detail_at(photo: Photo, x: int, y: int) -> float:
    patch = photo[max(y - 96, 0) : y + 96 : 3, max(x - 96, 0) : x + 96 : 3].astype(np.int16)
    return float(np.minimum(np.abs(np.diff(patch, axis=1)), 16).mean())


def place_photo(photo: Photo, pixels_per_unit: float, rng: np.random.Generator) -> Matrix3:
    """From a plane's coordinates to the photo's, at a spot with detail, mirrored half of the time."""
    spots = (np.array(photo.shape[1::-1]) * rng.uniform(0.2, 0.8, (3, 2))).astype(int)
    x, y = max(spots, key=lambda spot: detail_at(photo, *spot))
    scale = pixels_per_unit * np.exp(rng.uniform(np.log(0.9), np.log(2.4))) * min(max(photo.shape) / 900, 2) ** 0.5
    angle = rng.uniform(-180, 180) if rng.random() < 0.25 else 0.0
    return translation(x, y) @ turn(2, angle) @ np.diag([scale * rng.choice([-1, 1]), scale, 1])
