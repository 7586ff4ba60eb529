"""Search's one rule: an answer is given up only for one that is clearly better by the same evidence.

A pass that agrees with it is joined to it, and one that contradicts it is dropped.
"""

from functools import cached_property

import numpy as np
import scipy  # It imports `spatial`, which is slow, only on use.

from eloftr_jax.projects.bundled.search.evidence import Places, Views, places
from eloftr_jax.toolkit import CELL, Matches, fit_plane_or_mirror, jacobian, joined, transform

# What "clearly" means, as a ratio.
_CLEARLY = 1.5
# A plane under which the images correlate this well makes one a copy of the other.
_COPY = 0.85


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
        return 0 if self.H_0to1 is None else self.views.likeness_under(self.H_0to1, np.linalg.det(self.linear))

    @cached_property
    def places(self) -> Places | None:
        return places(self.found, self.views)

    @property
    def evidence(self) -> float:
        """The area over which these matches move together and make the images look alike."""
        return self.places.blocks * float(np.mean(self.places.likeness * self.places.smooth)) if self.places else 0

    def after(self, new: "Pass") -> "Pass":
        """The answer once `new` is known as well."""
        # Two views of a symmetric thing can look more alike with one mirrored, so a mirror must show a copy.
        mirrored = new.H_0to1 is not None and np.linalg.det(new.linear) < 0
        if self._is_more_exact(new, 1.2) or (mirrored and new.likeness < _COPY):
            return self
        if new.evidence > _CLEARLY ** (1 + mirrored) * self.evidence:
            return new
        agrees, ratio = self.admits(new), new.evidence / (self.evidence + 1e-9)
        if new._is_more_exact(self, 3 if mirrored else 1.2) and (not agrees or ratio > 0.9):
            return new
        # A later pass has seen the views more alike, so its points come first.
        return (
            self
            if not agrees or ratio < 1 / _CLEARLY
            else Pass(extended(new.found, self.found, 1.5 * CELL), self.views)
        )

    def _is_more_exact(self, other: "Pass", times: float) -> bool:
        """Repeated things match widely in several ways, so for a copy it counts how much is left unexplained."""
        return self.likeness > _COPY and 1 - other.likeness > times * (1 - self.likeness) + 0.005

    def admits(self, new: "Pass") -> bool:
        return self._agrees(new) or new._agrees(self)

    def _agrees(self, other: "Pass") -> bool:
        """Whether `other` has this plane, or a fair part of its matches, as when two passes favour two walls."""
        if self.H_0to1 is None or other.H_0to1 is None:
            return False
        own = self.found[self.on_plane]
        with np.errstate(all="ignore"):
            close = np.linalg.norm(transform(other.H_0to1, own.keypoints0) - own.keypoints1, axis=1) < CELL / 2
        distance, nearest = scipy.spatial.KDTree(other.found.keypoints0).query(own.keypoints0)
        steps = other.found.keypoints0[nearest] - own.keypoints0, other.found.keypoints1[nearest] - own.keypoints1
        shared = (distance < 2 * CELL) & (np.linalg.norm(steps[0] @ self.linear.T - steps[1], axis=1) < CELL / 2)
        return bool(close.mean() > 0.5 or shared.mean() > 0.25)


def extended(kept: Matches, more: Matches, gap: float) -> Matches:
    """Adds the matches that are over `gap` from all of `kept` in both images."""
    # A point on the edge between two cells can be found from both images, once for each cell.
    twins = scipy.spatial.KDTree(np.hstack([more.keypoints0, more.keypoints1])).query_pairs(1.0, output_type="ndarray")
    more = more[~np.isin(np.arange(len(more)), twins[:, 1])]
    ends = (kept.keypoints0, more.keypoints0), (kept.keypoints1, more.keypoints1)
    distance = np.min([scipy.spatial.KDTree(old).query(new)[0] for old, new in ends], axis=0)
    return joined([kept, more[distance > gap]])
