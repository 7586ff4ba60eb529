"""Changes of appearance far beyond exposure: night, season, other sensors, and things in the way."""

import cv2
import numpy as np
from jaxtyping import Float, UInt8

Image = Float[np.ndarray, "h w"]


def smooth_noise(shape: tuple[int, ...], cells: int, rng: np.random.Generator) -> Image:
    return cv2.resize(rng.standard_normal((cells, cells), np.float32), shape[::-1], interpolation=cv2.INTER_CUBIC)


def transfigure(image: Image, rng: np.random.Generator) -> Image:
    """One to three of the changes below. None moves a pixel. `image` is in [0, 255]."""
    x = image.astype(np.float32) / 255
    for index in np.sort(rng.choice(len(CHANGES), rng.integers(1, 4), replace=False)):
        x = np.clip(CHANGES[index](x, rng), 0, 1).astype(np.float32)
    return 255 * x


def through_filter(photo: UInt8[np.ndarray, "h w 3"], rng: np.random.Generator) -> UInt8[np.ndarray, "h w"]:
    """Grey by a random mix of colours. Water, leaves and brick each change in their own way, as in another band."""
    tint = rng.normal(0, 1.2, 3)
    mix = 1 / 3 + tint - tint.mean()
    darkest, lightest = np.percentile(photo[::16, ::16] @ mix, [1, 99])
    gain = 230 / max(lightest - darkest, 100)
    return np.asarray(cv2.transform(photo, np.array([[*(gain * mix), 12 - gain * darkest]])))


def _region(shape: tuple[int, ...], rng: np.random.Generator) -> Image:
    return np.clip(smooth_noise(shape, int(rng.integers(2, 7)), rng) * rng.uniform(2, 20) + rng.normal(0, 2), 0, 1)


def _polygon(shape: tuple[int, ...], reach: float, rng: np.random.Generator) -> Image:
    corners = (rng.random(2) + reach * rng.uniform(-1, 1, (int(rng.integers(3, 7)), 2))) * shape[::-1]
    return cv2.fillPoly(np.zeros(shape, np.float32), [corners.astype(np.int32)], (1,))


def new_texture(x: Image, rng: np.random.Generator) -> Image:
    """Leaves, snow and worn paint keep the large shapes and replace the small ones."""
    scale = rng.uniform(1, 3)
    shapes = cv2.GaussianBlur(x, (0, 0), scale)
    grain = cv2.GaussianBlur(rng.standard_normal(x.shape, np.float32), (0, 0), scale / 2)
    strength = np.sqrt(cv2.GaussianBlur(np.square(x - shapes), (0, 0), 4 * scale)) * rng.uniform(0, 1.5)
    return x + _region(x.shape, rng) * (shapes + grain / grain.std() * strength - x)


def relit_surfaces(x: Image, rng: np.random.Generator) -> Image:
    """Surfaces of one brightness, in one part of the scene, catch the light or lose it."""
    surfaces = np.exp(-np.square((cv2.GaussianBlur(x, (0, 0), 1.5) - rng.random()) / rng.uniform(0.1, 0.3)))
    return x * np.exp(rng.normal(0, 1) * surfaces * _region(x.shape, rng))


def cast_shadows(x: Image, rng: np.random.Generator) -> Image:
    shade = np.max([_polygon(x.shape, 0.6, rng) for _ in range(rng.integers(1, 4))], axis=0)
    return x * (1 - rng.uniform(0.4, 0.85) * cv2.GaussianBlur(shade, (0, 0), rng.uniform(0.5, 5)))


def night(x: Image, rng: np.random.Generator) -> Image:
    """A dark scene, with a few lamps that light their surroundings and glare."""
    rows, columns = np.ogrid[: x.shape[0], : x.shape[1]]
    light, glare = np.full_like(x, rng.uniform(0.05, 0.3)), np.zeros_like(x)
    for _ in range(rng.integers(1, 7)):
        distance = np.square(rows - rng.random() * x.shape[0]) + np.square(columns - rng.random() * x.shape[1])
        light += rng.uniform(0.3, 1.3) / (1 + distance / (rng.uniform(0.05, 0.25) * max(x.shape)) ** 2)
        glare += 1.5 / (1 + distance / rng.uniform(1, 5) ** 2)
    brightest_go_dark = x * (1 - rng.random() * np.clip(4 * cv2.GaussianBlur(x, (0, 0), 2) - 3, 0, 1))
    return brightest_go_dark * light + glare


def other_tones(x: Image, rng: np.random.Generator) -> Image:
    """As another band would see it: a curve that rises and falls."""
    knots = np.linspace(x.min(), x.max() + 1e-6, int(rng.integers(3, 6)))
    return np.interp(x, knots, rng.permutation(np.linspace(0, 1, len(knots))))


def negative(x: Image, rng: np.random.Generator) -> Image:
    return 1 - x if rng.random() < 0.6 else x + _region(x.shape, rng) * (1 - 2 * x)


def occluders(x: Image, rng: np.random.Generator) -> Image:
    """Small ones, whose cells keep their truth: the network has to place those from their surroundings."""
    for _ in range(rng.integers(1, 6)):
        cover = rng.random() + 0.1 * smooth_noise(x.shape, int(rng.integers(8, 60)), rng)
        x = x + _polygon(x.shape, 0.1, rng) * (cover - x)
    return x


CHANGES = (new_texture, occluders, relit_surfaces, cast_shadows, night, other_tones, negative)
