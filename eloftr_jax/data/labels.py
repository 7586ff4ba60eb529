"""The truth that a few labelled points give: each one's own surroundings, turned and scaled as its neighbours say."""

import numpy as np
from jaxtyping import Float

from eloftr_jax.ops.geometry import Points

Maps = Float[np.ndarray, "n 2 2"]
Flow = Float[np.ndarray, "h w 2"]

# One point does not tell how the image is turned around it.
FEWEST = 2
# In pixels: a point speaks for this far around it, in the image that shows it smaller. That holds its nearest cell.
_RADIUS, _FARTHEST = 7, 21
_NEIGHBOURS = 8


def labelled_flows(points0: Points, points1: Points, shape0: tuple[int, ...], shape1: tuple[int, ...]) -> list[Flow]:
    """There and back. NaN away from the points, so that nothing is judged there."""
    maps = _local_maps(points0, points1)
    return [_flow(points0, points1, maps, shape0), _flow(points1, points0, np.linalg.inv(maps), shape1)]


def _local_maps(points0: Points, points1: Points) -> Maps:
    """For row vectors: a robust linear fit to the steps to the nearest points. Where those lie on a line, it leans on
    a mere turn and zoom."""
    from scipy.spatial import KDTree

    near = KDTree(points0).query(points0, min(_NEIGHBOURS + 1, len(points0)))[1][:, 1:]
    steps0, steps1 = (x[near] - x[:, None] for x in (points0, points1))
    length = np.maximum(np.linalg.norm(steps0, axis=-1, keepdims=True), 1)
    steps0, steps1 = steps0 / length, steps1 / length
    ratios = (steps1 @ [1, 1j]) * (steps0 @ [1, -1j])
    a, b = (np.median(x, axis=1) for x in (ratios.real, ratios.imag))
    prior = np.where((np.hypot(a, b) > 0.05)[:, None, None], np.moveaxis(np.array([[a, b], [-b, a]]), 2, 0), np.eye(2))
    weight = np.ones(near.shape)
    for _ in range(4):
        weighted = (steps0 * weight[..., None]).mT
        maps = np.linalg.solve(weighted @ steps0 + 0.02 * np.eye(2), weighted @ steps1 + 0.02 * prior)
        miss = np.linalg.norm(steps0 @ maps - steps1, axis=-1)
        weight = 1 / (1 + np.square(miss / (np.median(miss, axis=1, keepdims=True) + 0.05)))
    return np.where((np.linalg.cond(maps) < 20)[:, None, None], maps, prior)


def _flow(points: Points, others: Points, maps: Maps, shape: tuple[int, ...]) -> Flow:
    from scipy.spatial import KDTree

    flow, close = np.full((*shape[:2], 2), np.nan, np.float32), np.zeros(shape[:2], bool)
    for x, y in np.rint(points).astype(int).tolist():
        close[max(y - _FARTHEST, 0) : max(y + _FARTHEST + 1, 0), max(x - _FARTHEST, 0) : max(x + _FARTHEST + 1, 0)] = 1
    pixels = np.argwhere(close)[:, ::-1]
    owner = KDTree(points).query(pixels)[1]
    step = pixels - points[owner]
    moved = (step[:, None] @ maps[owner])[:, 0]
    known = np.minimum(np.abs(step).max(axis=1), np.abs(moved).max(axis=1)) <= _RADIUS
    flow[pixels[known, 1], pixels[known, 0]] = (others[owner] + moved - pixels)[known]
    return flow
