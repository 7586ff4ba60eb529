"""Makes a real pair harder than it was for the matcher that labelled it."""

from typing import Any

import cv2
import numpy as np
from jaxtyping import Float

from eloftr_jax.data.config import SyntheticConfig
from eloftr_jax.data.pair import View, padded_view
from eloftr_jax.data.synthetic.draws import Size, spread
from eloftr_jax.data.synthetic.photometric import photograph
from eloftr_jax.data.synthetic.render import sample_photo
from eloftr_jax.ops.geometry import Pose, move, transform, translation, turn, unproject

Point = Float[np.ndarray, " 2"]


def harder(
    views: list[View], T_0to1: Pose, config: SyntheticConfig, size: Size, rng: np.random.Generator, spots: Any = None
) -> list[View]:
    """Crops of `size` around a point that both views hold, or around their `spots`. Each takes half of the limits."""
    spots, closer = _shared_spot(views, T_0to1, rng) if spots is None else spots, rng.uniform(1, 1.5)
    return [
        _warped(view, spot, 90 * turns, closer, config, size, rng)
        for view, spot, turns in zip(views, spots, (0, _quarter_turns(T_0to1)), strict=True)
    ]


def _quarter_turns(T_0to1: Pose) -> int:
    """Those that stand view 1 as view 0 stands. Drones fly back and forth, and no network learns such turns."""
    R = np.nan_to_num(T_0to1[:2, :2])
    return round(np.degrees(np.arctan2(R[0, 1] - R[1, 0], R[0, 0] + R[1, 1])) / 90)


def _shared_spot(views: list[View], T_0to1: Pose, rng: np.random.Generator) -> list[Point]:
    """In each view. Without one, their centres."""
    points = rng.integers(views[0].size[::-1], size=(200, 2))
    depth = views[0].depth[points[:, 1], points[:, 0]]
    xyz = move(T_0to1, unproject(views[0].K, points, depth))
    there = transform(views[1].K, xyz[:, :2] / np.maximum(xyz[:, 2:], 1e-9))
    shared = np.flatnonzero((depth > 0) & ((there > 0) & (there < views[1].size[::-1])).all(axis=1))
    return [points[shared[0]], there[shared[0]]] if len(shared) else [view.size[::-1] / 2 for view in views]


def _warped(
    view: View, spot: Point, angle: float, closer: float, config: SyntheticConfig, size: Size, rng: np.random.Generator
) -> View:
    """An affine map moves into K and leaves the depths as they are."""
    sides = view.size[::-1]
    zoom = closer * config.zoom ** (spread(config, rng) / 2) * np.sqrt(np.prod(size) / np.prod(sides))
    squeeze, axis = np.cos(np.radians(config.tilt * spread(config, rng))) ** 0.5, turn(2, rng.uniform(0, 180))
    linear = turn(2, angle + config.rotation / 2 * spread(config, rng))
    linear = linear @ axis @ np.diag([zoom * squeeze, zoom, 1]) @ axis.T
    reach = np.minimum(np.array(size) / zoom, sides) / 2
    focus = np.clip(spot + reach * rng.uniform(-0.5, 0.5, 2), reach, sides - reach)
    A = translation(size[0] / 2, size[1] / 2) @ linear @ translation(*-focus)
    image = sample_photo(view.shown(3 if config.colour else 1), np.linalg.inv(A), size)
    depth = cv2.warpAffine(view.depth, A[:2], size, flags=cv2.INTER_NEAREST)
    return padded_view(photograph(image, config, rng), depth, A @ view.K, size)
