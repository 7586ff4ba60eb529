"""What a head is, and the paper's."""

from typing import Protocol

from jaxtyping import Array, Float

from eloftr_jax.errors import InputError
from eloftr_jax.model.coarse import mutual_cells, score_cells
from eloftr_jax.model.config import Variant
from eloftr_jax.model.features import Descriptors
from eloftr_jax.model.functional import Weights
from eloftr_jax.model.matching import PaddedMatches, Threshold, match_descriptors
from eloftr_jax.model.refine import cell_points

_FAINT = 0.01


class Head(Protocol):
    """Turns two images' descriptors into matches. Ours put the match of image 0's cell i into slot i."""

    def __call__(
        self, weights: Weights, d0: Descriptors, d1: Descriptors, /, *, variant: Variant, threshold: Threshold
    ) -> PaddedMatches: ...

    def __hash__(self) -> int: ...


def paper_head(
    weights: Weights, d0: Descriptors, d1: Descriptors, *, variant: Variant = "full", threshold: Threshold = None
) -> PaddedMatches:
    """Coarse matching and two-stage refinement."""
    return match_descriptors(weights.config, d0, d1, variant, threshold)


def images_of(d0: Descriptors, d1: Descriptors) -> tuple[Float[Array, "b h0 w0"], Float[Array, "b h1 w1"]]:
    if d0.image is None or d1.image is None:
        raise InputError("this head reads the pixels, which these descriptors lack; make them with `encode`")
    return d0.image, d1.image


def coarse_head(
    weights: Weights, d0: Descriptors, d1: Descriptors, *, variant: Variant = "full", threshold: Threshold = None
) -> PaddedMatches:
    """All but the weakest mutual matches between cells, unrefined. The compiler drops the fine features."""
    cells = mutual_cells(weights.config, score_cells(weights.config, d0, d1, "full", _FAINT), d0, d1, _FAINT)
    points0, points1 = cell_points(cells.cell0, d0.coarse.shape[2]), cell_points(cells.cell1, d1.coarse.shape[2])
    return PaddedMatches(points0, points1, cells.confidence, cells.valid)
