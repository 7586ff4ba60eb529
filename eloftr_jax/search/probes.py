"""Cheap looks at a pair under turns, zooms and tilts: small images, and no refinement."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from eloftr_jax.heads.seam import coarse_head
from eloftr_jax.inference.buckets import Bucket, Shape
from eloftr_jax.inference.engine import Engine, Job
from eloftr_jax.inference.features import FeatureCache
from eloftr_jax.inference.fitting import Fitted
from eloftr_jax.io.images import Grey
from eloftr_jax.model.config import SIZE_STEP
from eloftr_jax.ops.geometry import Matrix3, resize_matrix
from eloftr_jax.ops.padding import CELL
from eloftr_jax.search.warping import fit_plane, fit_similarity, size_of, view

# The long side of a probe: about two fifths of the images', within these.
_SIDES = (192, 256, 320)
_ZOOM = 2.5
# In sides of a probe: the height of a tilted one, and its two widths. The network copes with the rest of a tilt.
_HEIGHT, _SQUEEZED, _STRETCHED = 0.875, 0.5, 1.75
# Images whose sizes differ by this much may be a template and its scene, at one scale.
_TEMPLATE = 1.8
# How many cells agree on a plane by chance. Views of one size are the likelier to, cell for cell.
_CHANCE, _CHANCE_OF_EQUALS = 11, 0.028
# Among weak leads, those of upright zooms are the ones that are most often right.
_UPRIGHT = 1.4


class Probe(NamedTuple):
    views: tuple[Fitted, Fitted]  # their `to_input` leads to the fitted pixels
    bucket: Bucket
    swapped: bool = False  # image 1's view comes first, which saves a program
    prior: float = 1.0  # weighs its rough lead


class Lead(NamedTuple):
    """A homography between the fitted pixels, and how many times more cells agree with it than would by chance."""

    H_0to1: Matrix3
    strength: float


def follow(engine: Engine, probes: Sequence[Probe], cache: FeatureCache) -> tuple[list[Lead], list[Lead]]:
    """Planes, and rough leads, which only turn, zoom and shift a probe's views.

    A plane through a few cells of a deep scene can distort the rest of it more than the viewpoint did.
    """
    planes, rough = list[Lead](), list[Lead]()
    # Later rounds show most views again.
    jobs = (
        Job((probe.views[0].pixels, probe.views[1].pixels), probe, probe.bucket, (True, True), coarse_head)
        for probe in probes
    )
    for probe, found in engine.match(jobs, cache):
        found = found.best(200)
        H, inliers = fit_plane(found.keypoints0, found.keypoints1, CELL, tries=250)
        if H is not None:
            planes.append(_lead(probe, H, inliers.sum()))
        H, inliers = fit_similarity(found.keypoints0, found.keypoints1, CELL)
        if H is not None:
            rough.append(_lead(probe, H, probe.prior * inliers.sum()))
    return planes, rough


def _lead(probe: Probe, H: Matrix3, cells: float) -> Lead:
    """`H` is between the probe's views."""
    view0, view1 = probe.views
    H = view1.to_input @ H @ np.linalg.inv(view0.to_input)
    few, many = sorted(view.pixels.size / CELL**2 for view in probe.views)
    return Lead(np.linalg.inv(H) if probe.swapped else H, cells / max(_CHANCE, _CHANCE_OF_EQUALS * few**2 / many))


def side_for(image0: Grey, image1: Grey) -> int:
    smaller = min(max(image0.shape), max(image1.shape))
    return min(_SIDES, key=lambda side: abs(_ZOOM * side - smaller))


def rounds(fitted0: Fitted, fitted1: Fitted) -> Iterator[list[Probe]]:
    """The likelier changes first, so that a clear answer saves the rest."""
    side = side_for(fitted0.pixels, fitted1.pixels)
    square = side, side

    def within(view: Fitted, other: Fitted, swapped: bool, canvas: Shape = square) -> Probe:
        """A part of `other` may show all of `view`. Upright zooms are common enough for the detail that this takes."""
        scene = _seen(other, min(_ZOOM * side, 640))
        height, width = (-(-length // 160) * 160 for length in scene.pixels.shape)
        return Probe((view, scene), (canvas, (height, width)), swapped, _UPRIGHT if canvas == square else 1)

    if templates := _templates(fitted0, fitted1):
        yield templates
    plain0, turned1 = _seen(fitted0, side), [_seen(fitted1, side).turned(turns) for turns in range(4)]
    yield [Probe((plain0, view1), (square, square)) for view1 in turned1]
    if not templates:  # Those have used this share of the time.
        yield [within(plain0, fitted1, False), within(turned1[0], fitted0, True)]
    yield [
        *(_tilted(fitted0, fitted1, turns, side, False) for turns in (0, 1)),
        *(_tilted(fitted1, fitted0, turns, side, True) for turns in (0, 1)),
    ]
    if not templates:
        far0, far1, half = _seen(fitted0, side / 2), _seen(fitted1, side / 2), (side // 2, side // 2)
        yield [
            *(Probe((far0, view1), (half, square)) for view1 in turned1[1:]),
            *(Probe((far1.turned(turns), plain0), (half, square), True) for turns in (1, 2, 3)),
        ]
        yield [within(far0, fitted1, False, half), within(far1, fitted0, True, half)]


def _resized(fitted: Fitted, width: float, height: float) -> Fitted:
    """The whole image, at the nearest size that the network takes."""
    across, down = (max(round(length / SIZE_STEP), 2) * SIZE_STEP for length in (width, height))
    to_fitted = resize_matrix((across, down), size_of(fitted.pixels))
    same = fitted.pixels.shape == (down, across)
    return Fitted(fitted.pixels if same else view(fitted.pixels, to_fitted, (across, down)), to_fitted)


def _seen(fitted: Fitted, side: float) -> Fitted:
    """With this long side."""
    return _resized(fitted, *np.multiply(size_of(fitted.pixels), side / max(fitted.pixels.shape)))


def _tilted(facing: Fitted, oblique: Fitted, turns: int, side: int, swapped: bool) -> Probe:
    """Squeezing the one alone would leave the other's narrow strip too few cells, so that is stretched as well."""
    sizes = [(width * side, _HEIGHT * side)[:: -1 if turns else 1] for width in (_SQUEEZED, _STRETCHED)]
    view0, view1 = (
        _resized(fitted, *size).turned(turns) for fitted, size in zip((facing, oblique), sizes, strict=True)
    )
    return Probe((view0, view1), (view0.pixels.shape, view1.pixels.shape), swapped)


def _templates(fitted0: Fitted, fitted1: Fitted) -> list[Probe]:
    """The smaller image at the scale to which the larger was shrunk, and a little above, against all of that."""
    sides = [max(fitted.pixels.shape) * fitted.to_input[0, 0] for fitted in (fitted0, fitted1)]
    if max(sides) < _TEMPLATE * min(sides):
        return []
    small, large = (fitted0, fitted1) if sides[0] < sides[1] else (fitted1, fitted0)
    common, scene = min(sides) / large.to_input[0, 0], Fitted(large.pixels, np.eye(3))
    views = [_seen(small, scale * common) for scale in (1, 1.6)]
    views += [_seen(small, 1.25 * common).turned(turns) for turns in (1, 2, 3)]
    canvas = -(-max(max(v.pixels.shape) for v in views) // 192) * 192
    return [Probe((view, scene), ((canvas, canvas), scene.pixels.shape), small is fitted1) for view in views]
