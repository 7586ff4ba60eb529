"""Guesses the warp between two images, by matching small turned, mirrored, zoomed and tilted copies of them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from eloftr_jax.toolkit import (
    CELL,
    SIZE_STEP,
    Descriptors,
    Fitted,
    Job,
    Matches,
    Matrix3,
    PaddedMatches,
    Weights,
    cell_points,
    fit_plane,
    fit_similarity,
    mutual_cells,
    resize_matrix,
    score_cells,
    shared_canvas,
    size_of,
    view,
)

# The sides of the two canvases that probes share.
_SMALL, _LARGE = 256, 640
# A tilted probe squeezes one image to the first width and stretches the other to the second.
_SQUEEZED, _STRETCHED = 128, 448
# Images whose sizes differ by this much may be a template and its scene, at one scale.
_TEMPLATE = 3
# How many cells agree on a plane by chance. Views of one size are the likelier to, cell for cell.
_CHANCE, _CHANCE_OF_EQUALS = 11, 0.028
# The least confidence of a probe's match.
_FAINT = 0.01


def coarse_head(weights: Weights, d0: Descriptors, d1: Descriptors, **_: Any) -> PaddedMatches:
    """All but the weakest mutual matches between cells, unrefined. The compiler drops the fine features."""
    cells = mutual_cells(weights.config, score_cells(weights.config, d0, d1, "full", _FAINT), d0, d1, _FAINT)
    points0, points1 = cell_points(cells.cell0, d0.coarse.shape[2]), cell_points(cells.cell1, d1.coarse.shape[2])
    return PaddedMatches(points0, points1, cells.confidence, cells.valid)


class Guess(NamedTuple):
    """A homography between the fitted pixels, and how many times more cells agree with it than would by chance."""

    H_0to1: Matrix3
    strength: float


class Probe(NamedTuple):
    small: Fitted  # Their `to_input` leads to the fitted pixels.
    other: Fitted
    swapped: bool = False  # `small` shows image 1

    def job(self) -> Job[None]:
        shape = self.other.pixels.shape[:2]
        canvas = (_SMALL, _SMALL) if max(shape) <= _SMALL else shared_canvas(shape)
        # Later rounds show most views again.
        return Job((self.small.pixels, self.other.pixels), None, ((_SMALL, _SMALL), canvas), (True, True), coarse_head)

    def in_images(self, found: Matches) -> Matches:
        found = found.moved(self.small.to_input, self.other.to_input)
        return found.swapped() if self.swapped else found

    def guesses(self, found: Matches) -> Iterator[Guess]:
        """A plane through a few cells of a deep scene can distort the rest, so a mere turn and zoom counts for more."""
        points = found.best(200).keypoints0, found.best(200).keypoints1
        few, many = sorted(np.prod(size_of(view.pixels)) / CELL**2 for view in (self.small, self.other))
        for (H, inliers), worth in ((fit_plane(*points, CELL, 250), 1), (fit_similarity(*points, CELL), 1.25)):
            if H is not None:
                H = self.other.to_input @ H @ np.linalg.inv(self.small.to_input)
                strength = worth * inliers.sum() / max(_CHANCE, _CHANCE_OF_EQUALS * few**2 / many)
                yield Guess(np.linalg.inv(H) if self.swapped else H, strength)


def rounds(fitted0: Fitted, fitted1: Fitted) -> Iterator[list[Probe]]:
    """The likelier changes first, so that a clear answer saves the rest."""
    plain0, plain1 = _seen(fitted0, _SMALL), _seen(fitted1, _SMALL)
    turned = [Probe(plain0, view.turned(turns)) for view in (plain1, plain1.mirrored()) for turns in range(4)]
    yield turned + _templates(fitted0, fitted1)
    large0, large1 = _seen(fitted0, _LARGE), _seen(fitted1, _LARGE)
    yield [Probe(plain0, large1), Probe(plain1, large0, True)]
    far0, far1 = _seen(fitted0, _SMALL / 2), _seen(fitted1, _SMALL / 2)
    yield [
        *(Probe(far0, plain1.turned(turns)) for turns in (1, 2, 3)),
        *(Probe(far1.turned(turns), plain0, True) for turns in (1, 2, 3)),
    ]
    yield [
        *(_tilted(fitted0, fitted1, turns, False) for turns in (0, 1)),
        *(_tilted(fitted1, fitted0, turns, True) for turns in (0, 1)),
    ]
    yield [Probe(far0, large1), Probe(far1, large0, True)]


def _resized(fitted: Fitted, width: float, height: float) -> Fitted:
    """The whole image, at the nearest size that the network takes."""
    across, down = (max(round(length / SIZE_STEP), 2) * SIZE_STEP for length in (width, height))
    to_fitted = resize_matrix((across, down), size_of(fitted.pixels))
    same = size_of(fitted.pixels) == (across, down)
    return Fitted(fitted.pixels if same else view(fitted.pixels, to_fitted, (across, down)), to_fitted)


def _seen(fitted: Fitted, side: float) -> Fitted:
    """With this long side."""
    return _resized(fitted, *np.multiply(size_of(fitted.pixels), side / max(fitted.pixels.shape)))


def _tilted(facing: Fitted, oblique: Fitted, turns: int, swapped: bool) -> Probe:
    """Squeezing the one alone would leave the other's narrow strip too few cells, so that is stretched as well."""
    sizes = [(width, _SMALL)[:: -1 if turns else 1] for width in (_SQUEEZED, _STRETCHED)]
    return Probe(_resized(facing, *sizes[0]).turned(turns), _resized(oblique, *sizes[1]).turned(turns), swapped)


def _templates(fitted0: Fitted, fitted1: Fitted) -> list[Probe]:
    """The smaller image at the scale to which the larger was shrunk, and a little above, against all of that."""
    sides = [max(fitted.pixels.shape) * fitted.to_input[0, 0] for fitted in (fitted0, fitted1)]
    if max(sides) < _TEMPLATE * min(sides):
        return []
    small, large = (fitted0, fitted1) if sides[0] < sides[1] else (fitted1, fitted0)
    common, scene = min(sides) / large.to_input[0, 0], Fitted(large.pixels, np.eye(3))
    looks = (1, 0), (1.6, 0), (1.25, 1), (1.25, 2), (1.25, 3)
    return [Probe(_seen(small, min(x * common, _SMALL)).turned(turns), scene, small is fitted1) for x, turns in looks]
