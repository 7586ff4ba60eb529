"""Matches at full resolution, a tile at a time, where rougher matches say that the other image shows it."""

from collections.abc import Iterator

import numpy as np
from tqdm import tqdm

from eloftr_jax.inference.engine import Engine, Job
from eloftr_jax.inference.features import FeatureCache
from eloftr_jax.inference.warping import fit_plane_or_mirror, jacobian, shows, view
from eloftr_jax.io.images import Grey, size_of
from eloftr_jax.matches import Matches, joined
from eloftr_jax.ops.geometry import Matrix3, transform, translation
from eloftr_jax.ops.padding import CELL

# Each tile owns the cells of its core, and sees a margin around them. Both are whole cells, so all share one grid.
_CORE, _MARGIN = 512, 64
_SIDE = _CORE + 2 * _MARGIN
_GUIDES = 40


def match_tiles(engine: Engine, image0: Grey, image1: Grey, guides: Matches, pixel: float) -> Matches:
    """`guides` are in the images' own pixels, and were found at a resolution `pixel` times lower."""
    H, inliers = fit_plane_or_mirror(guides, 2 * CELL * pixel)
    if H is None:
        return guides
    # The coarser view sets the grid: enlarging it would add no detail.
    if abs(np.linalg.det(jacobian(H, guides.keypoints0[inliers].mean(axis=0)))) < 0.5:
        return _in_grid_of_first(engine, image1, image0, guides.swapped(), pixel).swapped()
    return _in_grid_of_first(engine, image0, image1, guides, pixel)


def _in_grid_of_first(engine: Engine, image0: Grey, image1: Grey, guides: Matches, pixel: float) -> Matches:
    from scipy.spatial import KDTree

    size, nearby = np.array(size_of(image0)), KDTree(guides.keypoints0)
    origins = [np.array([x, y]) for y in range(0, size[1], _CORE) for x in range(0, size[0], _CORE)]
    shape = tuple(np.minimum(-(-size // 32) * 32, _SIDE).tolist())

    def jobs() -> Iterator[Job[tuple[np.ndarray, Matrix3, Matrix3]]]:
        for origin in origins:
            # Tiles at the far edges move inwards, and see more margin instead of nothing.
            to0 = translation(
                *np.clip(origin - _MARGIN, 0, -(-size // CELL) * CELL - np.minimum(shape, -(-size // CELL) * CELL))
            )
            centre = (origin + np.minimum(origin + _CORE, size)) / 2
            distance, nearest = map(np.atleast_1d, nearby.query(centre, min(_GUIDES, len(guides)), p=np.inf))
            near = guides[np.union1d(nearest, nearby.query_ball_point(centre, _SIDE / 2, p=np.inf)).astype(int)]
            H = fit_plane_or_mirror(near, CELL * pixel)[0]
            if H is None or distance[0] > _SIDE + 4 * CELL * pixel:
                yield Job(None, (origin, to0, to0))
                continue
            left, top = to0[:2, 2].astype(int)
            tile = image0[top : top + shape[1], left : left + shape[0]]
            tile = np.pad(tile, ((0, shape[1] - len(tile)), (0, shape[0] - tile.shape[1]), (0, 0))[: tile.ndim], "edge")
            yield Job((tile, view(image1, H @ to0, shape)), (origin, to0, H @ to0), (shape[::-1], shape[::-1]))

    parts = []
    results = tqdm(engine.match(jobs(), FeatureCache(0)), "Tiles", len(origins), leave=False, unit="tile", disable=None)
    for (origin, to0, to1), found in results:
        cell = np.floor(transform(to0, found.keypoints0) / CELL + 0.5) * CELL
        owned = ((cell >= origin) & (cell < origin + _CORE)).all(axis=1)
        seen = shows(to0, found.keypoints0, size_of(image0), 0) & shows(to1, found.keypoints1, size_of(image1))
        parts.append(found[owned & seen].moved(to0, to1))
    return joined(parts)
