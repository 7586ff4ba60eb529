"""Whether photos were taken from more than one place. If not, COLMAP would bend the cameras and invent depth."""

from collections.abc import Mapping

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from eloftr_jax.data.consistency import spread
from eloftr_jax.matches import Matches
from eloftr_jax.sfm.collect import Collection, ImagePair

# In long sides of the image. Under a longer lens, a turn looks like a flight over flat ground.
_FOCAL = 0.3, 3.0


def lacks_parallax(photos: Collection, verified: Mapping[ImagePair, Matches]) -> bool:
    """True if there are matches, and a turn of the camera explains those of every pair."""
    matched = False
    for pair in verified:
        if len(found := verified[pair]):
            sizes = [np.array(photos.photos[name].size) for name in pair]
            if _left_by_turn(spread(found, 300), sizes) > photos.pixel(pair):
                return False
            matched = True
    return matched


def _left_by_turn(found: Matches, sizes: list[np.ndarray]) -> float:
    """In pixels, for nine matches in ten, under the focal length and radial distortion that suit best."""
    ends = found.keypoints0, found.keypoints1
    points = [(x - (size - 1) / 2) / size.max() for x, size in zip(ends, sizes, strict=True)]

    def misses(lens: np.ndarray) -> np.ndarray:
        flat = (x * (1 + lens[1] * np.square(x).sum(axis=1, keepdims=True)) for x in points)
        rays0, rays1 = (np.column_stack([x, np.full(len(x), lens[0])]) for x in flat)
        rays0, rays1 = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (rays0, rays1))
        return (Rotation.align_vectors(rays1, rays0)[0].apply(rays0) - rays1).ravel() * lens[0] * sizes[0].max()

    fit = least_squares(misses, [1.0, 0.0], bounds=([_FOCAL[0], -0.3], [_FOCAL[1], 0.3]), loss="soft_l1", max_nfev=30)
    return float(np.percentile(np.linalg.norm(fit.fun.reshape(-1, 3), axis=1), 90))
