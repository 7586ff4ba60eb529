"""Finds what one pass misses: probes suggest a homography, and the views are matched again with it taken out."""

from functools import cached_property

import numpy as np

from eloftr_jax.inference import doubt, probes
from eloftr_jax.inference.engine import Engine
from eloftr_jax.inference.features import FeatureCache
from eloftr_jax.inference.fitting import Fitted
from eloftr_jax.inference.warping import crop_around, fit_plane, inside, jacobian, shows, size_of, view
from eloftr_jax.io.images import Grey
from eloftr_jax.matches import Matches, joined
from eloftr_jax.ops.geometry import Matrix3, Points, transform
from eloftr_jax.ops.padding import CELL
from eloftr_jax.verification import verify

# A pass is enough if its matches fill this share of the cells that both images show, and its views differ little.
_EASY, _EASY_SHARE, _EASY_DISTORTION = 0.15, 0.35, 1.45
# A lead this strong ends the probing, and one below the other is not worth a pass.
_CLEAR_LEAD, _FAINT_LEAD = 5.0, 1.1
# In the network's pixels: how far a match may lie from a plane.
_FLAT = 4.0
# A first pass with this many matches on its plane needs no probes. A further plane needs the second count.
_OWN_LEAD, _PLANE = 75, 25
_MOST_PLANES = 3
# Magnifying less than the first is not worth a pass, and more than the second shows only blur.
_LEAST_ZOOM, _MOST_ZOOM = 1.3, 3.0
# Once matches fill this share of the cells, a polished pass hardly improves their geometry.
_SPARSE = 0.15


class _Pass:
    def __init__(self, found: Matches, images: tuple[Grey, Grey]) -> None:
        self.found, self._images = found, images  # in the fitted pixels
        # Its main plane.
        self.H_0to1, self.on_plane = fit_plane(found.keypoints0, found.keypoints1, _FLAT)
        self.support = int(self.on_plane.sum())

    @cached_property
    def convinces(self) -> bool:
        return self.H_0to1 is not None and doubt.convinces(self.found, self.H_0to1, self.on_plane, self._images)


class Search:
    """For one pair. All matches are in the fitted pixels."""

    def __init__(self, engine: Engine, fitted0: Fitted, fitted1: Fitted, known: FeatureCache | None = None) -> None:
        """`known` may hold the first pass's features."""
        self._engine, self._fitted, self._known = engine, (fitted0, fitted1), known or FeatureCache(0)
        self._images = fitted0.pixels, fitted1.pixels

    @cached_property
    def _cache(self) -> FeatureCache:
        return self._known.about(self._images, 2**30)

    def improve(self, first: Matches) -> Matches:
        best = _Pass(first, self._images)
        if self._is_easy(best) or min(map(np.ptp, self._images)) < 1e-5:
            return first
        passes, H = [best], self._best_lead(best)
        for _ in range(2):
            if H is None:
                break
            passes.append(again := _Pass(self._match_through(H), self._images))
            grew = again.support > 1.3 * best.support and again.convinces
            best = max(again, best, key=lambda p: (p.convinces, p.support * (1 if p is again else 0.8)))
            H = again.H_0to1 if grew and self._differs(H, again) else None
        if not best.convinces:
            return doubt.remnant(best.found)
        return self._polished(self._closer(self._merged(best, passes), best), best)

    def _is_easy(self, first: _Pass) -> bool:
        if first.H_0to1 is None or not first.convinces:
            return False
        (image0, image1), points = self._images, first.found.keypoints0[first.on_plane]
        cells, shared = image0.size // CELL**2, len(_shared_cells(first.H_0to1, image0, image1))
        scales = np.linalg.svd(jacobian(first.H_0to1, points.mean(axis=0)), compute_uv=False)
        alike = max(scales[0], 1 / scales[1], scales[0] / scales[1]) < _EASY_DISTORTION
        return len(first.found) > max(_EASY * cells, _EASY_SHARE * shared) and alike

    def _best_lead(self, first: _Pass) -> Matrix3 | None:
        if first.support >= _OWN_LEAD and first.convinces:
            return first.H_0to1
        leads = (
            [probes.Lead(first.H_0to1, first.support / (15 if first.convinces else 25))]
            if first.H_0to1 is not None
            else []
        )
        for batch in probes.rounds(*self._fitted):
            leads += probes.follow(self._engine, batch, self._cache)
            if any(lead.strength > _CLEAR_LEAD for lead in leads):
                break
        lead = max(leads, key=lambda lead: lead.strength, default=None)
        return lead.H_0to1 if lead and lead.strength > _FAINT_LEAD else None

    @staticmethod
    def _differs(H: Matrix3, result: _Pass) -> bool:
        """Whether matching through the plane that a pass found would see much that the pass did not."""
        found = result.found[result.on_plane]
        return bool(np.percentile(np.abs(transform(H, found.keypoints0) - found.keypoints1), 95) > CELL)

    def _frame(self, H_0to1: Matrix3) -> tuple[int, Matrix3, np.ndarray]:
        """Which view shows the plane smaller, the map from it to the other, and a point of it that both show."""
        height, width = self._images[0].shape
        points = np.argwhere(np.ones((9, 9)))[:, ::-1] / 8 * (width - 1, height - 1)
        with np.errstate(all="ignore"):
            seen = inside(transform(H_0to1, points), size_of(self._images[1]))
        centre1 = np.array([size_of(self._images[1])]) / 2
        focus = points[seen].mean(axis=0) if seen.any() else transform(np.linalg.inv(H_0to1), centre1)[0]
        # An image that was shrunk has more to give, and is the one to warp even at an equal scale.
        shrunk0, shrunk1 = (fitted.to_input[0, 0] for fitted in self._fitted)
        if np.sqrt(abs(np.linalg.det(jacobian(H_0to1, focus)))) * (shrunk1 / shrunk0) ** 2 >= 1:
            return 0, H_0to1, focus
        return 1, np.linalg.inv(H_0to1), transform(H_0to1, focus[None])[0]

    def _crop(self, H_0to1: Matrix3, around: Matches | None = None) -> Matrix3:
        """To the part of the frame that holds these matches, or else to all that both images show of the plane."""
        which, H, _ = self._frame(H_0to1)
        if around is None:
            points = _shared_cells(H, self._images[which], self._images[1 - which])
        else:
            points = around.keypoints1 if which else around.keypoints0
        crop = crop_around(points, size_of(self._images[which]), _MOST_ZOOM) if len(points) else np.eye(3)
        return crop if crop[0, 0] * _LEAST_ZOOM <= 1 else np.eye(3)

    def _match_through(self, H_0to1: Matrix3, around: Matches | None = None, engine: Engine | None = None) -> Matches:
        """Warps the view that shows the plane larger into the other's frame, and magnifies what they share."""
        (which, H, focus), crop = self._frame(H_0to1), self._crop(H_0to1, around)
        frame, other = self._images[which], self._images[1 - which]
        if crop[0, 0] < 1:
            own, to_own = self._details[which]
            frame, H, focus = view(own, to_own @ crop, size_of(frame)), H @ crop, np.array(size_of(frame)) / 2
        source, to_source = self._details[1 - which]
        warped = view(source, to_source @ H, size_of(frame), focus)
        found = (engine or self._engine).match_one(frame, warped, self._cache)
        found = found[shows(H, found.keypoints1, size_of(other))].moved(crop, H)
        return found.swapped() if which else found

    def _closer(self, found: Matches, best: _Pass) -> Matches:
        """Matches in a small part of the frame fix the geometry poorly, so that part is magnified for one more pass."""
        assert best.H_0to1 is not None
        if self._crop(best.H_0to1, found)[0, 0] == 1:
            return found
        closer = _Pass(self._match_through(best.H_0to1, found), self._images)
        if len(closer.found) <= len(found) or not closer.convinces:
            return found
        return _extended(found, closer.found, trusted=True, gap=0.3 * CELL)

    def _polished(self, found: Matches, best: _Pass) -> Matches:
        """A last pass, whose learned stages fill the gaps that alignment has left."""
        assert best.H_0to1 is not None
        if self._engine.polishing is None or len(found) >= _SPARSE * self._images[0].size / CELL**2:
            return found
        more = self._match_through(best.H_0to1, found, self._engine.polishing)
        return _extended(found, _distinct(more), trusted=True)

    @cached_property
    def _details(self) -> list[tuple[Grey, Matrix3]]:
        return [fitted.detail() for fitted in self._fitted]

    def _merged(self, best: _Pass, passes: list[_Pass]) -> Matches:
        """The best pass, and what other passes and other planes add where it has nothing."""
        merged = best.found
        for other in passes:
            if other is not best:
                merged = _extended(merged, other.found, trusted=other.convinces)
        planes = [] if best.H_0to1 is None else [best.H_0to1]
        while 0 < len(planes) < _MOST_PLANES:
            apart = merged
            for H in planes:
                apart = apart[np.linalg.norm(transform(H, apart.keypoints0) - apart.keypoints1, axis=1) > 3 * CELL]
            plane = _Pass(apart, self._images)
            if (
                plane.H_0to1 is None
                or plane.support < _PLANE
                or not all(_tilted(H, plane.H_0to1, apart[plane.on_plane]) for H in planes)
            ):
                break
            planes.append(plane.H_0to1)
            merged = _extended(merged, self._match_through(plane.H_0to1))
        return merged


def _shared_cells(H: Matrix3, image: Grey, other: Grey) -> Points:
    """The cells of `image` that `H` takes into `other`."""
    cells = CELL * np.argwhere(np.ones((len(image) // CELL, image.shape[1] // CELL)))[:, ::-1]
    with np.errstate(all="ignore"):
        return cells[inside(transform(H, cells), size_of(other))]


def _tilted(H: Matrix3, plane: Matrix3, on_plane: Matches) -> bool:
    """Whether `plane` still looks distorted once `H` is taken out. A mere shift the network handles by itself."""
    centre = on_plane.keypoints0.mean(axis=0)
    left = np.linalg.solve(jacobian(H, centre), jacobian(plane, centre))
    return bool(np.linalg.norm(left - np.eye(2), 2) > 0.3)


def _distinct(found: Matches) -> Matches:
    """A point on the edge between two cells can be found from both images, once for each cell."""
    from scipy.spatial import KDTree

    twins = KDTree(np.hstack([found.keypoints0, found.keypoints1])).query_pairs(1.0, output_type="ndarray")
    return found[~np.isin(np.arange(len(found)), twins[:, 1])]


def _extended(kept: Matches, more: Matches, trusted: bool = False, gap: float = 0.75 * CELL) -> Matches:
    """Adds the matches that are near none of `kept` in either image. Unless `trusted`, they must share their epipolar
    geometry, which a single plane fixes poorly."""
    from scipy.spatial import KDTree

    ends = (kept.keypoints0, more.keypoints0), (kept.keypoints1, more.keypoints1)
    apart = np.min([KDTree(old).query(new)[0] for old, new in ends], axis=0)
    both = joined([kept, more[apart > gap]])
    return (
        both if trusted else both[verify(both, "fundamental", 2.0, tries=500)[1] | (np.arange(len(both)) < len(kept))]
    )
