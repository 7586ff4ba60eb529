"""Finds what one pass misses: probes suggest a homography, and the views are matched again with it taken out."""

import numpy as np

from eloftr_jax.heads.dense.head import dense_head
from eloftr_jax.inference.engine import Engine
from eloftr_jax.inference.features import FeatureCache
from eloftr_jax.inference.fitting import Fitted
from eloftr_jax.matches import Matches
from eloftr_jax.ops.geometry import Matrix3, transform
from eloftr_jax.ops.padding import CELL
from eloftr_jax.search import doubt, probes
from eloftr_jax.search.passes import Pass, distinct, extended
from eloftr_jax.search.rectifying import Rectifier, shared_cells
from eloftr_jax.search.trials import polishes, saw_enough, try_leads
from eloftr_jax.search.warping import fit_plane, jacobian

# A pass is enough if its matches fill this share of the cells that both images show, and its views differ little.
_EASY, _EASY_SHARE, _EASY_DISTORTION = 0.15, 0.35, 1.45
# A lead this strong ends the probing, and one below the other is not worth a pass.
_CLEAR_LEAD, _FAINT_LEAD = 5.0, 1.1
# One below this gets only a trial, which is cheaper, if the weights can polish.
_FAIR_LEAD = 1.7
# A first pass with this many matches on its plane needs no probes. A further plane needs the second count.
_OWN_LEAD, _PLANE = 75, 25
_MOST_PLANES = 3
# A pass can end the doubt about an earlier one only if it has this share of its matches.
_KEPT = 0.25
# Matches that fill this share of the cells, and of which this share lies this near one plane, need no polished passes.
_SPARSE, _PLANAR, _TIGHT = 0.15, 0.9, 2.0


class Search:
    """For one pair. All matches are in the fitted pixels."""

    def __init__(self, engine: Engine, fitted0: Fitted, fitted1: Fitted, known: FeatureCache | None = None) -> None:
        """`known` may hold the first pass's features."""
        self._engine, self._fitted, self._images = engine, (fitted0, fitted1), (fitted0.pixels, fitted1.pixels)
        self._views = Rectifier(fitted0, fitted1, known or FeatureCache(0))

    def improve(self, first: Matches) -> Matches:
        best = Pass(first, self._images)
        if self._is_easy(best) or min(map(np.ptp, self._images)) < 1e-5:
            return first
        passes, (lead, rough) = [best], self._leads(best)
        if lead and polishes(self._engine) and lead.strength < _FAIR_LEAD and not best.convinces:
            rough.append(lead)
        elif lead:
            best = self._followed(lead.H_0to1, passes)
        if not _suffices(best) and (trial := try_leads(self._engine, self._views, self._images, rough, first)):
            assert trial.H_0to1 is not None
            passes = passes[:1]
            best = self._followed(trial.H_0to1, passes)
            if not _suffices(best) and not any(saw_enough(p.found, self._images[0]) for p in passes):
                found = self._polished(trial.found, trial)
                return found if len(found) >= doubt.FEW else doubt.remnant(found)
        if not best.convinces:
            return doubt.remnant(best.found)
        return self._polished(self._closer(self._merged(best, passes), best), best)

    def _followed(self, H_0to1: Matrix3, passes: list[Pass]) -> Pass:
        """Adds a pass through this plane to the first, and another if the matches grew. Returns the best of them."""
        best = passes[0]
        for _ in range(2):
            again = Pass(self._views.match(self._engine, H_0to1), self._images)
            # A right homography makes matching easier. What little a wrong one leaves can agree by chance.
            if not best.convinces and len(again.found) < _KEPT * len(best.found):
                break
            passes.append(again)
            grew = again.support > 1.3 * best.support and again.convinces
            best = max(again, best, key=lambda p: (p.convinces, p.support * (1 if p is again else 0.8)))
            if again.H_0to1 is None or not grew or not self._differs(H_0to1, again):
                break
            H_0to1 = again.H_0to1
        return best

    def _is_easy(self, first: Pass) -> bool:
        if first.H_0to1 is None or not first.convinces:
            return False
        (image0, image1), points = self._images, first.found.keypoints0[first.on_plane]
        cells, shared = image0.size // CELL**2, len(shared_cells(first.H_0to1, image0, image1))
        scales = np.linalg.svd(jacobian(first.H_0to1, points.mean(axis=0)), compute_uv=False)
        alike = max(scales[0], 1 / scales[1], scales[0] / scales[1]) < _EASY_DISTORTION
        return len(first.found) > max(_EASY * cells, _EASY_SHARE * shared) and alike

    def _leads(self, first: Pass) -> tuple[probes.Lead | None, list[probes.Lead]]:
        """The strongest plane, if that is worth a pass, and all rough leads."""
        planes, rough = list[probes.Lead](), list[probes.Lead]()
        if first.H_0to1 is not None:
            planes.append(probes.Lead(first.H_0to1, first.support / (15 if first.convinces else 25)))
        if first.support >= _OWN_LEAD and first.convinces:
            return planes[0], rough
        for batch in probes.rounds(*self._fitted):
            more_planes, more_rough = probes.follow(self._engine, batch, self._views.cache)
            planes, rough = planes + more_planes, rough + more_rough
            if any(lead.strength > _CLEAR_LEAD for lead in planes):
                break
        lead = max(planes, key=lambda lead: lead.strength, default=None)
        return lead if lead and lead.strength > _FAINT_LEAD else None, rough

    @staticmethod
    def _differs(H: Matrix3, result: Pass) -> bool:
        """Whether matching through the plane that a pass found would see much that the pass did not."""
        found = result.found[result.on_plane]
        return bool(np.percentile(np.abs(transform(H, found.keypoints0) - found.keypoints1), 95) > CELL)

    def _closer(self, found: Matches, best: Pass) -> Matches:
        """Matches in a small part of the frame fix the geometry poorly, so that part is magnified for one more pass."""
        assert best.H_0to1 is not None
        if not self._views.magnifies(best.H_0to1, found):
            return found
        closer = Pass(self._views.match(self._engine, best.H_0to1, found), self._images)
        if len(closer.found) <= len(found) or not closer.convinces:
            return found
        return extended(found, closer.found, trusted=True, gap=0.3 * CELL)

    def _polished(self, found: Matches, best: Pass) -> Matches:
        """Last passes, with the learned stages. On a plane they only fill the gaps that alignment has left."""
        assert best.H_0to1 is not None
        if not polishes(engine := self._engine):
            return found
        planar = fit_plane(found.keypoints0, found.keypoints1, _TIGHT)[1].mean() >= _PLANAR
        if planar and len(found) >= _SPARSE * self._images[0].size / CELL**2:
            return found
        rectified = distinct(self._views.match(engine, best.H_0to1, found, head=dense_head))
        if planar:
            return extended(found, rectified, trusted=True)
        # Neighbours in one pass share their errors, so a pose gains from other passes' matches between them.
        for more in (rectified, distinct(engine.match_one(*self._images, self._views.cache, dense_head))):
            found = extended(found, more, trusted=True, gap=0.25 * CELL)
        refuted = doubt.refutes(found, best.found, best.H_0to1, best.on_plane, self._images)
        return doubt.remnant(found) if refuted else found

    def _merged(self, best: Pass, passes: list[Pass]) -> Matches:
        """The best pass, and what other passes and other planes add where it has nothing."""
        merged = best.found
        for other in passes:
            if other is not best:
                merged = extended(merged, other.found, trusted=other.convinces)
        planes = [] if best.H_0to1 is None else [best.H_0to1]
        while 0 < len(planes) < _MOST_PLANES:
            apart = merged
            for H in planes:
                apart = apart[np.linalg.norm(transform(H, apart.keypoints0) - apart.keypoints1, axis=1) > 3 * CELL]
            plane = Pass(apart, self._images)
            if (
                plane.H_0to1 is None
                or plane.support < _PLANE
                or not all(_tilted(H, plane.H_0to1, apart[plane.on_plane]) for H in planes)
            ):
                break
            planes.append(plane.H_0to1)
            merged = extended(merged, self._views.match(self._engine, plane.H_0to1))
        return merged


def _suffices(best: Pass) -> bool:
    return best.convinces and len(best.found) >= doubt.FEW


def _tilted(H: Matrix3, plane: Matrix3, on_plane: Matches) -> bool:
    """Whether `plane` still looks distorted once `H` is taken out. A mere shift the network handles by itself."""
    centre = on_plane.keypoints0.mean(axis=0)
    left = np.linalg.solve(jacobian(H, centre), jacobian(plane, centre))
    return bool(np.linalg.norm(left - np.eye(2), 2) > 0.3)
