"""Pictures of matches."""

from pathlib import Path

import cv2
import numpy as np
from jaxtyping import Bool, Float, UInt8

from eloftr_jax.errors import InputError
from eloftr_jax.io.files import PathLike, write_bytes
from eloftr_jax.io.images import Grey, resize, to_bytes
from eloftr_jax.io.marks import PLOT, marked
from eloftr_jax.ops.geometry import Points, resize_matrix, transform

Picture = UInt8[np.ndarray, "h w 3"]  # RGB

_LONG_SIDE = 1024
_GAP = 8
_LINES = 150
_GOOD, _BAD = (40, 220, 90), (240, 50, 50)


def draw_matches(
    image0: Grey | Picture,
    image1: Grey | Picture,
    points0: Points,
    points1: Points,
    good: Bool[np.ndarray, " n"] | None = None,
    caption: str = "",
) -> Picture:
    """A dot at both ends of every match, and lines for a sample.

    Matches are green or red as `good` says; without it, their colour follows their place in image 0.
    """
    (left, points0), (right, points1) = _fit(image0, points0), _fit(image1, points1)
    canvas = np.full((max(len(left), len(right)), left.shape[1] + _GAP + right.shape[1], 3), 255, np.uint8)
    canvas[: len(left), : left.shape[1]] = left
    canvas[: len(right), -right.shape[1] :] = right

    colours = _rainbow(points0, left.shape) if good is None else np.where(good[:, None], _GOOD, _BAD)
    # OpenCV takes coordinates in sixteenths when `shift` is 4.
    starts = np.rint(16 * points0).astype(int).tolist()
    ends = np.rint(16 * (points1 + np.array([left.shape[1] + _GAP, 0]))).astype(int).tolist()
    lines = canvas.copy()
    for i in np.random.default_rng(0).permutation(len(starts))[:_LINES]:
        cv2.line(lines, starts[i], ends[i], colours[i].tolist(), 1, cv2.LINE_AA, 4)
    cv2.addWeighted(canvas, 0.45, lines, 0.55, 0, dst=canvas)
    for start, end, colour in zip(starts, ends, colours.tolist(), strict=True):
        for point in (start, end):
            cv2.circle(canvas, point, 22, colour, -1, cv2.LINE_AA, 4)

    caption = caption or f"{len(starts)} matches"
    (width, height), _ = cv2.getTextSize(caption, cv2.FONT_HERSHEY_SIMPLEX, 0.6, 1)
    canvas[: height + 16, : width + 16] //= 4
    cv2.putText(canvas, caption, (8, height + 6), cv2.FONT_HERSHEY_SIMPLEX, 0.6, (255, 255, 255), 1, cv2.LINE_AA)
    return canvas


def check_picture_name(path: PathLike) -> None:
    if Path(path).suffix.lower() not in (".png", ".jpg", ".jpeg", ".webp"):
        raise InputError(f"{path}: a picture's name must end in .png, .jpg or .webp")


def save_picture(picture: Picture, path: PathLike) -> None:
    check_picture_name(path)
    write_bytes(path, marked(cv2.imencode(Path(path).suffix.lower(), picture[..., ::-1])[1].tobytes(), PLOT))


def _fit(image: Grey | Picture, points: Points) -> tuple[Picture, Points]:
    old = image.shape[1], image.shape[0]
    scale = min(1, _LONG_SIDE / max(old))
    new = max(1, round(old[0] * scale)), max(1, round(old[1] * scale))
    small = resize(np.ascontiguousarray(image), new)
    return small if small.ndim == 3 else np.dstack([to_bytes(small)] * 3), transform(resize_matrix(old, new), points)


def _rainbow(points: Points, shape: tuple[int, ...]) -> Float[np.ndarray, "n 3"]:
    phase = 0.55 * points[:, :1] / shape[1] + 0.35 * points[:, 1:] / shape[0]
    return np.clip(150 + 150 * np.cos(2 * np.pi * (phase - np.arange(3) / 3)), 0, 255)
