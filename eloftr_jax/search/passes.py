"""The matches of one pass with their main plane, and how those of several passes are joined."""

from functools import cached_property

import numpy as np

from eloftr_jax.io.images import Grey
from eloftr_jax.matches import Matches, joined
from eloftr_jax.ops.padding import CELL
from eloftr_jax.search import doubt
from eloftr_jax.search.warping import fit_plane
from eloftr_jax.verification import verify

# In the network's pixels: how far a match may lie from a plane.
_FLAT = 4.0


class Pass:
    def __init__(self, found: Matches, images: tuple[Grey, Grey]) -> None:
        self.found, self._images = found, images  # in the fitted pixels
        # Its main plane.
        self.H_0to1, self.on_plane = fit_plane(found.keypoints0, found.keypoints1, _FLAT)
        self.support = int(self.on_plane.sum())

    @cached_property
    def convinces(self) -> bool:
        return self.H_0to1 is not None and doubt.convinces(self.found, self.H_0to1, self.on_plane, self._images)

    @property
    def confirms(self) -> bool:
        """`convinces`, for a polished pass."""
        return self.H_0to1 is not None and doubt.confirms(self.found, self.H_0to1, self.on_plane, self._images)


def distinct(found: Matches) -> Matches:
    """A point on the edge between two cells can be found from both images, once for each cell."""
    from scipy.spatial import KDTree

    twins = KDTree(np.hstack([found.keypoints0, found.keypoints1])).query_pairs(1.0, output_type="ndarray")
    return found[~np.isin(np.arange(len(found)), twins[:, 1])]


def extended(kept: Matches, more: Matches, trusted: bool = False, gap: float = 0.75 * CELL) -> Matches:
    """Adds the matches that are near none of `kept` in either image. Unless `trusted`, they must share their epipolar
    geometry, which a single plane fixes poorly."""
    from scipy.spatial import KDTree

    ends = (kept.keypoints0, more.keypoints0), (kept.keypoints1, more.keypoints1)
    apart = np.min([KDTree(old).query(new)[0] for old, new in ends], axis=0)
    both = joined([kept, more[apart > gap]])
    return (
        both if trusted else both[verify(both, "fundamental", 2.0, tries=500)[1] | (np.arange(len(both)) < len(kept))]
    )
