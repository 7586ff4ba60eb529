"""What a head is, and the paper's."""

from typing import Any, ClassVar, Protocol

import flax.linen as nn

from eloftr_jax.errors import InputError
from eloftr_jax.model.coarse import CellMatches, confident_cells, mutual_cells, score_cells
from eloftr_jax.model.config import Mode, NetworkConfig, Variant
from eloftr_jax.model.features import Descriptors
from eloftr_jax.model.matching import PaddedMatches, Threshold, refine_matches
from eloftr_jax.model.parts import expect, expect_extras, refuse
from eloftr_jax.model.weights import Weights
from eloftr_jax.ops.precision import in_own_precision
from eloftr_jax.ops.scores import Scores

# The arrays and columns that match files and exports have already.
_TAKEN = {"keypoints0", "keypoints1", "confidence", "valid", "inliers", "inlier", "version", "x0", "y0", "x1", "y1"}


class Head(Protocol):
    """A function that stands in for the network's head. Ours put the match of image 0's cell i into slot i."""

    def __call__(
        self, weights: Weights, d0: Descriptors, d1: Descriptors, /, *, variant: Variant, threshold: Threshold
    ) -> PaddedMatches: ...

    def __hash__(self) -> int: ...


class PaperHead(nn.Module):
    """Coarse matching and two-stage refinement. A subclass may replace `score`, `match_cells` or `refine`.

    Any head may also have a method `loss(outputs, batch)`, which gives a number or a dict of them.
    """

    config: NetworkConfig
    mode: Mode
    # Which of the paper's losses train it. A head whose refinement is all its own keeps only the first.
    paper_losses: ClassVar[tuple[str, ...]] = ("coarse", "fine")

    @in_own_precision
    def __call__(
        self, d0: Descriptors, d1: Descriptors, *, variant: Variant = "full", threshold: Threshold = None
    ) -> PaddedMatches:
        return self.refine(d0, d1, self.match_cells(d0, d1, variant=variant, threshold=threshold))

    def score(self, d0: Descriptors, d1: Descriptors, *, variant: Variant, threshold: Any) -> Scores:
        """How well each cell suits each other. The coarse loss trains this too."""
        return score_cells(self.config, d0, d1, variant, threshold)

    def match_cells(
        self, d0: Descriptors, d1: Descriptors, *, variant: Variant = "full", threshold: Threshold = None
    ) -> CellMatches:
        """Coarse matching."""
        config, variant = self.config, self.config.effective(variant)
        least = config.paper_threshold(variant) if threshold is None else threshold
        scores = self.score(d0, d1, variant=variant, threshold=least)
        if config.mutual or variant == "opt":
            return mutual_cells(config, scores, d0, d1, least)
        if threshold is not None:
            raise InputError("without mutual matching the threshold decides the output's shape; set it in the config")
        return confident_cells(config, scores, d0, d1)

    def refine(self, d0: Descriptors, d1: Descriptors, cells: CellMatches) -> PaddedMatches:
        """From pairs of cells to sub-pixel points."""
        return refine_matches(self.config, d0, d1, cells)[0]


def paper_head(
    weights: Weights, d0: Descriptors, d1: Descriptors, *, variant: Variant = "full", threshold: Threshold = None
) -> PaddedMatches:
    """`PaperHead` as a function, whatever head the weights have."""
    return PaperHead(weights.config, Mode(), parent=None)(d0, d1, variant=variant, threshold=threshold)


def checked_matches(head: Any, found: Any, batch: int) -> PaddedMatches:
    if not isinstance(found, PaddedMatches):
        refuse(head, "PaddedMatches", found)
    expect(head, "valid", found.valid, batch, None)
    slots = found.valid.shape
    for name, shape in (("keypoints0", (*slots, 2)), ("keypoints1", (*slots, 2)), ("confidence", slots)):
        expect(head, name, getattr(found, name), *shape)
    expect_extras(head, found.extras, *slots)
    if odd := [name for name in found.extras if name in _TAKEN or not str(name).isidentifier()]:
        refuse(head, "extras whose names are words that matches do not use already", odd)
    return found.only(found.valid)
