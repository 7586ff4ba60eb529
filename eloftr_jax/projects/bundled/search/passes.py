"""Search's one rule: an answer is given up only for one that is clearly better by the same evidence.

A pass that agrees with it is joined to it, and one that contradicts it is dropped.
"""

from functools import cached_property

import numpy as np

from eloftr_jax.projects.bundled.search.evidence import Views, local_maps, one_a_block
from eloftr_jax.toolkit import CELL, Matches, fit_plane_or_mirror, jacobian, joined, transform

# Fewer matches than this tell nothing.
FEWEST = 6
# What "clearly" means, as a ratio.
_CLEARLY = 1.5
# A plane under which the images correlate this well makes one a copy of the other.
_COPY = 0.85
_SAMPLES = 150


class Pass:
    """Matches in the fitted pixels, with their main plane."""

    def __init__(self, found: Matches, views: Views) -> None:
        self.found, self.views = found, views
        self.H_0to1, self.on_plane = fit_plane_or_mirror(found, CELL / 2)

    @property
    def linear(self) -> np.ndarray:
        """The plane's map amid its matches."""
        assert self.H_0to1 is not None
        return jacobian(self.H_0to1, self.found.keypoints0[self.on_plane].mean(axis=0))

    @cached_property
    def likeness(self) -> float:
        if self.H_0to1 is None:
            return 0
        return self.views.likeness_under(self.H_0to1, self.found.keypoints0[self.on_plane].mean(axis=0))

    @cached_property
    def places(self) -> tuple[int, Matches, np.ndarray, np.ndarray]:
        """How many blocks match, in the image that has fewer. For a sample of them: their matches, how alike the images
        are there, and which of their neighbours move with them."""
        found = self.views.on_detail(self.found) if len(self.found) else self.found
        blocks = [one_a_block(points) for points in (found.keypoints0, found.keypoints1)]
        if len(found) < FEWEST:
            return 0, found, np.zeros(1), np.zeros((1, 1), bool)
        # Neighbours are those of the view that shows things larger. In the other they would span a whole building.
        swap, count = len(blocks[0]) < len(blocks[1]), min(map(len, blocks))
        found = found[blocks[swap]] if count > 2 * FEWEST else found
        found = found.swapped() if swap else found
        some = found[np.random.default_rng(0).permutation(len(found))[:_SAMPLES]]
        maps, smooth = local_maps(found, some)
        return count, some, self.views.likeness(some, maps, swap), smooth

    @property
    def evidence(self) -> float:
        """The area over which these matches make the images look alike."""
        count, _, likeness, smooth = self.places
        return count * float(np.mean(likeness * smooth.mean(axis=1)))

    def beats(self, other: "Pass") -> bool:
        """Repeated or symmetric things match widely in several ways, so a copy's exactness comes before any area."""
        for one, rival in ((self, other), (other, self)):
            if one.likeness > _COPY and 1 - rival.likeness > 1.2 * (1 - one.likeness) + 0.005 and not one.admits(rival):
                return one is self
        # Two views of a symmetric thing can look more alike with one mirrored, so only a copy may be a mirror's.
        mirrored = self.H_0to1 is not None and np.linalg.det(self.linear) < 0
        return self.evidence > _CLEARLY * other.evidence and (not mirrored or other.likeness < _COPY < self.likeness)

    def after(self, new: "Pass") -> "Pass":
        """The answer once `new` is known as well."""
        if new.beats(self):
            return new
        if self.beats(new) or not self.admits(new):
            return self
        # A later pass has seen the views more alike, so its points are the more exact.
        return Pass(extended(new.found, self.found, 1.5 * CELL), self.views)

    def admits(self, new: "Pass") -> bool:
        return self._agrees(new) or new._agrees(self)

    def _agrees(self, other: "Pass") -> bool:
        """Whether `other` has this plane, or a fair part of its matches, as when two passes favour two walls."""
        from scipy.spatial import KDTree

        if self.H_0to1 is None or other.H_0to1 is None:
            return False
        own, theirs = self.found[self.on_plane], np.hstack([other.found.keypoints0, other.found.keypoints1])
        with np.errstate(all="ignore"):
            close = np.linalg.norm(transform(other.H_0to1, own.keypoints0) - own.keypoints1, axis=1) < CELL / 2
        distance, nearest = KDTree(other.found.keypoints0).query(own.keypoints0)
        steps = theirs[nearest, :2] - own.keypoints0, theirs[nearest, 2:] - own.keypoints1
        shared = (distance < 2 * CELL) & (np.linalg.norm(steps[0] @ self.linear.T - steps[1], axis=1) < CELL / 2)
        return bool(close.mean() > 0.5 or shared.mean() > 0.25)


def extended(kept: Matches, more: Matches, gap: float) -> Matches:
    """Adds the matches that move with their neighbours, and are over `gap` from all of `kept` in both images."""
    from scipy.spatial import KDTree

    if len(more) < FEWEST:
        return kept
    # A point on the edge between two cells can be found from both images, once for each cell.
    twins = KDTree(np.hstack([more.keypoints0, more.keypoints1])).query_pairs(1.0, output_type="ndarray")
    more = more[~np.isin(np.arange(len(more)), twins[:, 1])]
    ends = (kept.keypoints0, more.keypoints0), (kept.keypoints1, more.keypoints1)
    apart = more[np.min([KDTree(old).query(new)[0] for old, new in ends], axis=0) > gap]
    return joined([kept, apart[local_maps(more, apart)[1].mean(axis=1) >= 0.5]]) if len(apart) else kept
