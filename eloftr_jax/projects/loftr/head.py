"""The paper's coarse matching, and then LoFTR's learned refinement, with its losses."""

from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from eloftr_jax.projects.loftr.transformer import Layer, exchange
from eloftr_jax.toolkit import (
    CELL,
    CellMatches,
    Descriptors,
    Linear,
    Outputs,
    PaddedMatches,
    Pair,
    PaperHead,
    cell_points,
    coarse_truth,
    compare,
    einsum,
    map_selected,
    take,
    windows,
)

Cells = Int[Array, "b m"]
# A window has this many samples a side, two pixels apart, and so reaches this many pixels.
_SIDE, _REACH = 5, 4


class _Biased(nn.Module):
    width: int

    @nn.compact
    def __call__(self, x: Float[Array, "*n i"]) -> Float[Array, "*n o"]:
        bias = self.param("bias", nn.initializers.zeros, (self.width,), jnp.float32)
        return Linear(self.width, name="matrix")(x) + bias.astype(x.dtype)


class Refiner(nn.Module):
    heads: int

    @nn.compact
    def __call__(self, d0: Descriptors, d1: Descriptors, cell0: Cells, cell1: Cells) -> tuple[Array, Array]:
        """Where image 1 is expected to show `cell0`'s point, and its deviation: (x, y), in units of the reach."""
        width = d0.fine.shape[-1]
        down, merge = _Biased(width, name="down"), _Biased(width, name="merge")

        def window(d: Descriptors, cell: Cells) -> Float[Array, "bm 5 5 c"]:
            fine = windows(d, cell, _SIDE, stride=2)
            coarse = down(take(d.coarse.reshape(len(cell), -1, d.coarse.shape[-1]), cell))[:, :, None, None]
            return merge(jnp.concatenate([fine, jnp.broadcast_to(coarse, fine.shape)], -1)).reshape(-1, *fine.shape[2:])

        layers = Layer(self.heads, name="self0"), Layer(self.heads, name="cross0")
        x0, x1 = exchange(*layers, window(d0, cell0), window(d1, cell1), None, None)
        scores = compare("mc,mijc->mij", x0[:, _SIDE // 2, _SIDE // 2], x1).reshape(*cell0.shape, -1)
        heat = jax.nn.softmax(scores * width**-0.5)
        grid = jnp.stack(jnp.meshgrid(*[jnp.linspace(-1, 1, _SIDE)] * 2), axis=-1).reshape(-1, 2)
        mean, squares = (einsum("bmk,kx->bmx", heat, x) for x in (grid, jnp.square(grid)))
        return mean, jnp.sqrt(jnp.maximum(squares - jnp.square(mean), 1e-10))


class Head(PaperHead):
    # The share of the cells whose true matches train the refinement.
    window_share: float = 0.2
    paper_losses: ClassVar[tuple[str, ...]] = ()

    def setup(self) -> None:
        self.refiner = Refiner(self.config.heads)

    def refine(self, d0: Descriptors, d1: Descriptors, cells: CellMatches) -> PaddedMatches:
        if self.is_initializing():
            self.refiner(d0, d1, cells.cell0[:, :1], cells.cell1[:, :1])
        refiner, variables = self.refiner.unbind()  # Flax's own calls cannot cross JAX's loop.

        def points(cell0: Cells, cell1: Cells) -> tuple[Array, Array]:
            found: Any = refiner.apply(variables, d0, d1, cell0, cell1)
            return cell_points(cell0, d0.coarse.shape[2]), cell_points(cell1, d1.coarse.shape[2]) + _REACH * found[0]

        return PaddedMatches(
            *map_selected(points, cells.valid, cells.cell0, cells.cell1), cells.confidence, cells.valid
        )

    def loss(self, outputs: Outputs, batch: Pair) -> dict[str, Float[Array, ""]]:
        """A focal loss on the true pairs of cells, and on some of those a squared error, weighted by certainty."""
        truth = coarse_truth(batch)
        p = jnp.clip(jnp.exp(outputs.scores.at(None, truth.index1)), 1e-6, 1 - 1e-6)
        luck = jax.random.uniform(self.make_rng("dropout"), truth.valid.shape) + truth.valid
        cell0 = jax.lax.top_k(luck, max(round(self.window_share * luck.shape[1]), 1))[1]
        cell1, residual, valid = (take(x, cell0) for x in truth)
        mean, deviation = self.refiner(*outputs.descriptors, cell0, cell1)
        certainty = valid / jax.lax.stop_gradient(deviation.sum(axis=-1))
        return {
            "focal": outputs.mean(-0.25 * jnp.square(1 - p) * jnp.log(p), truth.valid),
            "fine": outputs.mean(jnp.square(mean - residual * CELL / _REACH).sum(axis=-1), certainty),
        }
