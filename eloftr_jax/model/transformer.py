"""The transformer: self- and cross-attention layers in turn."""

from functools import partial
from itertools import chain
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eloftr_jax.model import ablations
from eloftr_jax.model.attention import Cells
from eloftr_jax.model.config import Mode, NetworkConfig
from eloftr_jax.model.parts import build, expect
from eloftr_jax.model.stacking import scan_attention, scans
from eloftr_jax.ops import compiler
from eloftr_jax.ops.padding import Extent


class Transformer(nn.Module):
    """The paper's, built from the layers of the `attention` slot. Extents count cells."""

    config: NetworkConfig
    mode: Mode

    @nn.compact
    def __call__(
        self, x0: Cells, x1: Cells, extent0: Extent, extent1: Extent, position_scale: Float[Array, " b"]
    ) -> tuple[Cells, Cells]:
        scale: Array | None = position_scale
        if self.config.ablation.positions == "sinusoidal":
            (x0, x1), scale = (x + ablations.sinusoids(x, position_scale) for x in (x0, x1)), None
        names = [(f"self{index}", f"cross{index}") for index in range(self.config.layers)]
        side0, side1 = (x0, extent0), (x1, extent1)
        alike = jax.tree.map(jnp.shape, side0) == jax.tree.map(jnp.shape, side1)
        if alike and scans(self, len(names)):
            usual = ablations.attention(self.config.ablation)
            return scan_attention(self, usual, list(chain(*names)), (side0, side1), scale)
        for pair in names:
            own, cross = (partial(_checked, self.layer(name)) for name in pair)
            if alike and compiler.wants_one_batch():
                sides = (x0, extent0, scale), (x1, extent1, scale)
                x, extent, both = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), *sides)
                x0, x1 = jnp.split(own(x, x, extent, extent, both), 2)
            else:
                x0 = own(x0, x0, extent0, extent0, scale)
                x1 = own(x1, x1, extent1, extent1, scale)
            x0 = cross(x0, x1, extent0, extent1, None)
            x1 = cross(x1, x0, extent1, extent0, None)  # Sees the updated x0, as the authors' does.
        return x0, x1

    @nn.nowrap
    def layer(self, name: str) -> Any:
        """A new layer of the `attention` slot, for a subclass that runs them its own way."""
        return build("attention", ablations.attention(self.config.ablation), self.config, self.mode, name)


def _checked(layer: Any, x: Cells, *rest: Any) -> Cells:
    expect(layer, "the new x", y := layer(x, *rest), *x.shape)
    return y
