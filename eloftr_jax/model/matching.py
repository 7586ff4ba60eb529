"""Padded matches, and the refinement of those that exist."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Bool, Float, Int

from eloftr_jax.model.ablations import REFINEMENTS
from eloftr_jax.model.coarse import CellMatches
from eloftr_jax.model.config import NetworkConfig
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
    # A head's further arrays for each match, (b, n, ...), such as an uncertainty.
    extras: dict[str, Array] = struct.field(default_factory=dict)

    def _replace(self, **fields: Any) -> "PaddedMatches":
        """As on `Pyramid` and `Descriptors`."""
        return dataclasses.replace(self, **fields)

    def only(self, wanted: Bool[Array, "b n"]) -> "PaddedMatches":
        """With the other slots emptied."""

        def emptied(x: Array) -> Array:
            kept = jnp.expand_dims(self.valid & wanted, range(2, x.ndim))
            # ONNX Runtime cannot choose between booleans.
            return kept & x if x.dtype == bool else jnp.where(kept, x, x.dtype.type(0))

        return jax.tree.map(emptied, self)

    def compacted(self) -> "PaddedMatches":
        """With the matches first."""
        order = selected_first(self.valid)[0]
        return jax.tree.map(lambda x: take(x, order), self)


def refine_matches(
    config: NetworkConfig, d0: Descriptors, d1: Descriptors, cells: CellMatches
) -> tuple[PaddedMatches, Float[Array, "b n"]]:
    """Also the log of stage 1's confidence."""

    def refine(cell0: Int[Array, "b k"], cell1: Int[Array, "b k"]) -> tuple[Float[Array, "b k ..."], ...]:
        offset0, offset1, peak = REFINEMENTS[config.ablation.refinement](config, d0, d1, cell0, cell1)
        return cell_points(cell0, d0.coarse.shape[2]) + offset0, cell_points(cell1, d1.coarse.shape[2]) + offset1, peak

    points0, points1, peak = map_selected(refine, cells.valid, cells.cell0, cells.cell1)
    return PaddedMatches(points0, points1, cells.confidence, cells.valid), peak
