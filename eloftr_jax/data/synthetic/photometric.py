"""What differs between two photos of one thing, besides the viewpoint."""

import copy

import cv2
import numpy as np
from jaxtyping import Float, UInt8

from eloftr_jax.data.config import SyntheticConfig
from eloftr_jax.data.synthetic.appearance import smooth_noise, transfigure


def develop(image: Float[np.ndarray, "h w"], strength: float, rng: np.random.Generator) -> UInt8[np.ndarray, "h w"]:
    """Random light, lens, sensor and compression, in that order. `image` is in [0, 255]."""

    def sometimes(share: float) -> bool:
        return rng.random() < share * strength

    x: np.ndarray = image.astype(np.float32) / 255
    if sometimes(0.5):
        x *= np.exp(rng.uniform(0, 0.3) * smooth_noise(x.shape, int(rng.integers(2, 6)), rng))
    if sometimes(0.2):  # Cast shadows, with hard or soft edges.
        edge = smooth_noise(x.shape, int(rng.integers(3, 14)), rng) * rng.uniform(3, 30)
        x *= 1 - rng.uniform(0.2, 0.65) * np.clip(edge, 0, 1)
    if sometimes(0.2):  # Light from another side turns relief into other edges.
        dx, dy = rng.normal(0, 0.12, 2).tolist()
        soft = cv2.GaussianBlur(x, (0, 0), rng.uniform(0.7, 2.5))
        x += np.abs(dx * cv2.Sobel(soft, -1, 1, 0) + dy * cv2.Sobel(soft, -1, 0, 1)) * float(rng.choice([-1, 1]))
    if sometimes(0.2):  # Surfaces trade places in brightness, as a wall and its window do.
        x += rng.uniform(0.03, 0.16) * np.sin(x * rng.uniform(4, 11) + rng.uniform(0, 2 * np.pi))
    x = cv2.pow(np.maximum(x, 0), float(np.exp(rng.normal(0, 0.25 * strength))))
    x = x * float(np.exp(rng.normal(-0.05, 0.2) * strength)) + rng.normal(0, 0.04 * strength)
    if sometimes(0.1):  # Dusk or haze.
        contrast = rng.uniform(0.2, 0.6)
        x = x * contrast + (1 - contrast) * rng.uniform(0, 0.6) * float(rng.random() < 0.4)

    if sometimes(0.25):
        sigma = 0.4 + 2.6 * rng.random() ** 2
        x = cv2.GaussianBlur(x, (0, 0), sigma * rng.uniform(0.7, 1.3), sigmaY=sigma * rng.uniform(0.7, 1.3))
    elif sometimes(0.3):
        x += rng.uniform(0, 1) * (x - cv2.GaussianBlur(x, (0, 0), rng.uniform(0.7, 2)))
    if sometimes(0.7):
        x += 0.03 * rng.random() ** 3 * rng.standard_normal(x.shape, np.float32)

    out = np.clip(x * 255 + 0.5, 0, 255).astype(np.uint8)
    if sometimes(0.25):
        jpeg = cv2.imencode(".jpg", out, [cv2.IMWRITE_JPEG_QUALITY, int(rng.integers(25, 95))])[1]
        out = np.asarray(cv2.imdecode(jpeg, cv2.IMREAD_GRAYSCALE), np.uint8)
    return out


def photograph(
    image: Float[np.ndarray, "h w *rgb"], config: SyntheticConfig, rng: np.random.Generator
) -> UInt8[np.ndarray, "h w *rgb"]:
    """`develop`, after a change of appearance that is drawn for each of a pair's two views."""
    if image.ndim == 3:  # Every channel meets the same draws.
        streams = copy.deepcopy(rng), copy.deepcopy(rng), rng
        return np.dstack([photograph(np.ascontiguousarray(image[..., i]), config, x) for i, x in enumerate(streams)])
    if config.appearance and rng.random() < 1 - (1 - config.appearance) ** 0.5:
        image = transfigure(image, rng)
    return develop(image, config.photometric, rng)
