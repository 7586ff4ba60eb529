"""Whether photos were taken from more than one place. If not, COLMAP would bend the cameras and invent depth."""

from collections.abc import Mapping

import cv2
import numpy as np
import pycolmap
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from eloftr_jax.data.consistency import spread
from eloftr_jax.matches import Matches
from eloftr_jax.ops.geometry import transform
from eloftr_jax.sfm.collect import Collection, ImagePair

# In long sides of the image. Under a longer lens, a turn looks like a flight over flat ground.
_FOCAL = 0.3, 3.0


def lacks_parallax(photos: Collection, verified: Mapping[ImagePair, Matches]) -> bool:
    """True if there are matches, and a turn of the camera explains those of every pair."""
    ratios = []
    for pair in verified:
        if len(found := spread(verified[pair], 300)):
            left = _left_by_turn(found, [np.array(photos.photos[name].size) for name in pair])
            if left > photos.pixel(pair):
                return False
            ratios.append(left / (_left_by_plane(found) + 0.025))
    # A flight over flat ground is nearly a turn under a long lens, but a plane's map fits most of its pairs far better.
    return bool(ratios and np.median(ratios) < 1.8)


def stood_still(model: pycolmap.Reconstruction) -> bool:
    centres = np.array([image.projection_center() for image in model.images.values() if image.has_pose])
    return len(centres) > 1 and bool(np.ptp(centres, axis=0).max() <= 1e-7 * np.abs(centres).max())


def _left_by_plane(found: Matches) -> float:
    H = cv2.findHomography(found.keypoints0, found.keypoints1, cv2.LMEDS)[0] if len(found) > 8 else None
    misses = np.inf if H is None else np.linalg.norm(transform(H, found.keypoints0) - found.keypoints1, axis=1)
    return float(np.quantile(misses, 0.9, method="higher"))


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
