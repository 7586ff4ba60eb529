"""What every loss is given."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eloftr_jax.data.pair import Pair
from eloftr_jax.model.coarse import CellMatches, mutual_cells
from eloftr_jax.model.config import Mode
from eloftr_jax.model.features import Descriptors
from eloftr_jax.model.matching import PaddedMatches, refine_matches
from eloftr_jax.model.weights import Weights
from eloftr_jax.ops.scores import Scores


@dataclass(frozen=True, eq=False)
class Outputs:
    """The network's, for one device's pairs. All of it has gradients."""

    weights: Weights
    descriptors: tuple[Descriptors, Descriptors]
    # The coarse dual softmax, without its matrix. `scores.at(cells0, cells1)` gives the logs of chosen entries.
    scores: Scores
    # What modules have stored by `self.sow("intermediates", ...)`.
    intermediates: dict[str, Any]
    mode: Mode
    # Those of the head in the slot, if there is one.
    own_matches: PaddedMatches | None = None

    @cached_property
    def cells(self) -> CellMatches:
        """The mutual matches between cells."""
        return mutual_cells(self.weights.config, self.scores, *self.descriptors, self.weights.config.threshold)

    @cached_property
    def matches(self) -> PaddedMatches:
        """Of the head in the slot. Without one they are `cells`, refined, and slot i is for cell i of image 0."""
        return self.own_matches or refine_matches(self.weights.config, *self.descriptors, self.cells)[0]

    def mean(
        self, values: Float[Array, "..."], weight: Array, among: Bool[Array, "..."] | None = None
    ) -> Float[Array, ""]:
        """A weighted mean that comes out the same on any number of devices. `among` counts in place of the weights."""
        axis, count = self.mode.axis_name, (weight if among is None else among).sum().astype(values.dtype)
        devices, count = (jax.lax.axis_size(axis), jax.lax.psum(count, axis)) if axis else (1, count)
        return jnp.where(weight > 0, weight * values, 0).sum() * devices / jnp.maximum(count, 1)


# Gives a number, or an array whose mean is taken.
Loss = Callable[[Outputs, Pair], Float[Array, "..."]]
# By the name that each is logged under: a weight, and the loss.
Losses = dict[str, tuple[float, Loss]]
