"""Semi-dense matches as a map between two images, which can be asked about any point."""

import numpy as np
from jaxtyping import Bool
from scipy.spatial import KDTree

from eloftr_jax.ops.geometry import Points
from eloftr_jax.ops.padding import CELL

_NEIGHBOURS = 10
# In the network's pixels: the reach of a match, and how far a surface may stray from flat.
_REACH = 1.0 * CELL
_FLATNESS = 1.0


def transfer(
    source: Points, target: Points, points: Points, pixel: float, target_pixel: float | None = None
) -> tuple[Points, Bool[np.ndarray, " n"]]:
    """Where `points` land, by an affine fit to the nearest matches, and which of them to trust.

    `pixel` is the size of one of the network's pixels in these images, or in the first. A point is not trusted if no
    match is near it, or if those around it disagree, as they do at a depth edge.
    """
    if len(source) < _NEIGHBOURS or not len(points):
        return np.zeros_like(points), np.zeros(len(points), bool)
    tree = KDTree(source, balanced_tree=False)
    landed, trusted = np.zeros(points.shape), tree.query(points, distance_upper_bound=_REACH * pixel)[0] < np.inf
    distance, nearest = tree.query(points := points[trusted], _NEIGHBOURS)
    offsets = (source[nearest] - points[:, None]) / (CELL * pixel)
    design = np.concatenate([np.ones_like(offsets[..., :1]), offsets], axis=-1)
    origin = target[nearest[:, 0]].astype(float)
    goal = target[nearest] - origin[:, None]
    weight = closeness = 1 / (1 + (distance / (CELL * pixel)) ** 2)
    for _ in range(5):  # Reweighting lets a stray match or two drop out.
        weighted = (design * weight[..., None]).mT
        fit = np.linalg.solve(weighted @ design + 1e-6 * np.eye(3), weighted @ goal)
        miss = np.linalg.norm(design @ fit - goal, axis=-1) / (target_pixel or pixel)
        weight = closeness / (1 + (miss / _FLATNESS) ** 2) ** 2
    flat = (closeness * (miss < _FLATNESS)).sum(axis=1) > 0.7 * closeness.sum(axis=1)
    landed[trusted] = origin + fit[:, 0]
    trusted[trusted] = flat
    return landed, trusted
