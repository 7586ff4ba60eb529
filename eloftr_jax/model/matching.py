"""Descriptors to matches: coarse matching, then refinement of the matches that exist."""

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Bool, Float, Int

from eloftr_jax.errors import InputError
from eloftr_jax.model.ablations import REFINEMENTS
from eloftr_jax.model.coarse import CellMatches, confident_cells, mutual_cells, score_cells
from eloftr_jax.model.config import NetworkConfig, Variant
from eloftr_jax.model.features import Descriptors
from eloftr_jax.model.refine import cell_points
from eloftr_jax.ops.chunks import map_selected, selected_first, take

# None is the config's.
Threshold = float | Float[Array, ""] | None


@struct.dataclass
class PaddedMatches:
    """A slot for every match that can exist. They are in image 0's cell order, and empty slots hold zeros."""

    keypoints0: Float[Array, "b n 2"]  # (x, y), with the top-left pixel's centre at (0, 0)
    keypoints1: Float[Array, "b n 2"]
    confidence: Float[Array, "b n"]
    valid: Bool[Array, "b n"]

    def only(self, wanted: Bool[Array, "b n"]) -> "PaddedMatches":
        kept = self.valid & wanted
        points0, points1 = (jnp.where(kept[..., None], points, 0) for points in (self.keypoints0, self.keypoints1))
        return PaddedMatches(points0, points1, jnp.where(kept, self.confidence, 0), kept)

    def compacted(self) -> "PaddedMatches":
        """With the matches first."""
        order = selected_first(self.valid)[0]
        return jax.tree.map(lambda x: take(x, order), self)


def match_descriptors(
    config: NetworkConfig, d0: Descriptors, d1: Descriptors, variant: Variant, threshold: Threshold
) -> PaddedMatches:
    return refine_matches(config, d0, d1, match_cells(config, d0, d1, variant, threshold))[0]


def match_cells(
    config: NetworkConfig, d0: Descriptors, d1: Descriptors, variant: Variant, threshold: Threshold
) -> CellMatches:
    variant = config.effective(variant)
    if config.mutual or variant == "opt":
        threshold = config.paper_threshold(variant) if threshold is None else threshold
        return mutual_cells(config, score_cells(config, d0, d1, variant, threshold), d0, d1, threshold)
    if threshold is not None:
        raise InputError("without mutual matching the threshold decides the output's shape; set it in the config")
    return confident_cells(config, score_cells(config, d0, d1, variant, config.threshold), d0, d1)


def refine_matches(
    config: NetworkConfig, d0: Descriptors, d1: Descriptors, cells: CellMatches
) -> tuple[PaddedMatches, Float[Array, "b n"]]:
    """Also the log of stage 1's confidence."""

    def refine(cell0: Int[Array, "b k"], cell1: Int[Array, "b k"]) -> tuple[Float[Array, "b k ..."], ...]:
        offset0, offset1, peak = REFINEMENTS[config.ablation.refinement](config, d0, d1, cell0, cell1)
        return cell_points(cell0, d0.coarse.shape[2]) + offset0, cell_points(cell1, d1.coarse.shape[2]) + offset1, peak

    points0, points1, peak = map_selected(refine, cells.valid, cells.cell0, cells.cell1)
    return PaddedMatches(points0, points1, cells.confidence, cells.valid), peak
