"""The matches of one pass with their main plane, and how those of several passes are compared and joined."""

from functools import cached_property

import cv2
import numpy as np

from eloftr_jax.io.images import Grey
from eloftr_jax.matches import Matches, joined
from eloftr_jax.ops.geometry import transform
from eloftr_jax.ops.padding import CELL
from eloftr_jax.search.warping import fit_plane_or_mirror, jacobian, size_of, view

# Fewer matches than this can lie on one plane by chance.
PLANE = 15
# A plane under which the images correlate this well is the whole scene.
_EXPLAINED = 0.9


class Pass:
    def __init__(self, found: Matches, images: tuple[Grey, Grey]) -> None:
        self.found, self._images = found, images  # in the fitted pixels
        self.H_0to1, self.on_plane = fit_plane_or_mirror(found, CELL / 2)
        self.support = int(self.on_plane.sum())

    @property
    def linear(self) -> np.ndarray:
        """The plane's map amid its matches."""
        assert self.H_0to1 is not None
        return jacobian(self.H_0to1, self.found.keypoints0[self.on_plane].mean(axis=0))

    def overrules(self, other: "Pass") -> bool:
        """Whether `other` explains the images worse. In a scene with depth, it must also contradict these matches."""
        if self.support < PLANE or other.H_0to1 is None:
            return False
        if self._correlation > _EXPLAINED and 1 - other._correlation > 1.2 * (1 - self._correlation) + 0.005:
            return True
        own = self.found[self.on_plane]
        with np.errstate(all="ignore"):
            apart = np.linalg.norm(transform(other.H_0to1, own.keypoints0) - own.keypoints1, axis=1) > CELL
        return apart.mean() > 0.5 and not _shares(own, other.found) and self._correlation > other._correlation

    @cached_property
    def _correlation(self) -> float:
        """Between the images' detail, over all that the plane makes them share."""
        assert self.H_0to1 is not None
        images, H = self._images, self.H_0to1
        if abs(np.linalg.det(self.linear)) < 1:
            images, H = images[::-1], np.linalg.inv(H)
        size, flags = size_of(images[0]), cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP
        shared = cv2.warpPerspective(np.ones(images[1].shape, np.uint8), H, size, flags=flags) != 0
        a, b = ((cv2.blur(x, (3, 3)) - cv2.blur(x, (65, 65)))[shared] for x in (images[0], view(images[1], H, size)))
        return float(a @ b / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-9))


def _shares(found: Matches, other: Matches) -> bool:
    """Whether `other` has a fair part of these matches too, as when two passes favour two walls of one room."""
    from scipy.spatial import KDTree

    distance = KDTree(np.hstack([other.keypoints0, other.keypoints1])).query(
        np.hstack([found.keypoints0, found.keypoints1])
    )[0]
    return bool(np.mean(distance < 1.5 * CELL) > 0.25)


def extended(kept: Matches, more: Matches, gap: float) -> Matches:
    """Adds the matches that are farther than `gap` from all of `kept` in both images."""
    from scipy.spatial import KDTree

    # A point on the edge between two cells can be found from both images, once for each cell.
    twins = KDTree(np.hstack([more.keypoints0, more.keypoints1])).query_pairs(1.0, output_type="ndarray")
    more = more[~np.isin(np.arange(len(more)), twins[:, 1])]
    ends = (kept.keypoints0, more.keypoints0), (kept.keypoints1, more.keypoints1)
    return joined([kept, more[np.min([KDTree(old).query(new)[0] for old, new in ends], axis=0) > gap]])
