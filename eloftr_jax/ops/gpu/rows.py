"""Reduces each row of a matrix of scores while it is still in registers, as flash attention does."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import pallas as pl
from jax.experimental.pallas import mosaic_gpu as plgpu
from jaxtyping import Array, Float

from eloftr_jax.ops.gpu.mosaic import padded

_ROWS, _STAGES = 64, 2
_LOWEST = -1e30


def reduce_rows(
    a: Float[Array, "b n c"], b: Float[Array, "b m c"], bias: Float[Array, "b m"], scale: float, best: bool
) -> tuple[Float[Array, "b n"], Float[Array, "b n"]]:
    """Of `scale * a b' + bias`, for each row: the maximum, and the sum of exp(x - maximum).

    With `best`, the maximum's first column takes the sum's place.
    """
    count, columns = a.shape[1], 256 // a.dtype.itemsize
    a, b, bias = padded(a, _ROWS, 64), padded(b, columns, 64), padded(bias, columns, value=_LOWEST)
    steps, width = b.shape[1] // columns, a.shape[2]

    def body(a_all: Any, b_all: Any, bias_all: Any, peaks: Any, others: Any, *scratch: Any) -> None:
        own, tiles, biases, own_ready, ready = scratch
        pair, rows = jax.lax.axis_index("pair"), pl.ds(jax.lax.axis_index("block") * _ROWS, _ROWS)

        def fetch(step: Any, slot: Any) -> None:
            part = pl.ds(step * columns, columns)
            plgpu.copy_gmem_to_smem(b_all.at[pair, part], tiles.at[slot], ready.at[slot])
            plgpu.copy_gmem_to_smem(bias_all.at[pair, part], biases.at[slot], ready.at[slot])

        def visit(step: Any, found: tuple[Array, Array]) -> tuple[Array, Array]:
            (peak, other), slot = found, jax.lax.rem(step, _STAGES)
            plgpu.barrier_wait(ready.at[slot])
            x = product(own, tiles.at[slot]) * scale + along(biases[slot], 1, (_ROWS, columns))
            plgpu.commit_smem()  # Every warp has read the slot before it is filled again.
            pl.when(step + _STAGES < steps)(lambda: fetch(step + _STAGES, slot))
            higher = jnp.maximum(peak, x.max(axis=1))
            if best:
                return higher, jnp.where(higher > peak, first_at(x, higher) + (step * columns).astype(x.dtype), other)
            return higher, other * jnp.exp(peak - higher) + jnp.exp(x - along(higher, 0, x.shape)).sum(axis=1)

        plgpu.copy_gmem_to_smem(a_all.at[pair, rows], own, own_ready)
        for step in range(min(_STAGES, steps)):
            fetch(step, step)
        plgpu.barrier_wait(own_ready)
        start = tuple(
            plgpu.layout_cast(jnp.full(_ROWS, x, jnp.float32), plgpu.Layout.WGMMA.reduce(1)) for x in (_LOWEST, 0)
        )
        peaks[pair, rows], others[pair, rows] = jax.lax.fori_loop(0, steps, visit, start)

    peak, other = plgpu.kernel(
        body,
        out_type=[jax.ShapeDtypeStruct(a.shape[:2], jnp.float32)] * 2,
        scratch_types=[
            plgpu.SMEM((_ROWS, width), a.dtype),
            plgpu.SMEM((_STAGES, columns, width), a.dtype),
            plgpu.SMEM((_STAGES, columns), jnp.float32),
            plgpu.Barrier(),
            plgpu.Barrier(num_arrivals=2, num_barriers=_STAGES),
        ],
        grid=(len(a), a.shape[1] // _ROWS),
        grid_names=("pair", "block"),
    )(a, b, bias)
    return peak[:, :count], other[:, :count]


def product(a: Any, b: Any) -> Float[Array, "n m"]:
    """`a b'` in registers, from two matrices in shared memory."""

    def multiply(total: Any) -> Array:
        plgpu.wgmma(total, a, b.transpose((1, 0)))
        return total[...]

    return pl.run_scoped(multiply, plgpu.ACC((a.shape[0], b.shape[0]), jnp.float32))


def along(x: Float[Array, " k"], axis: int, shape: tuple[int, ...]) -> Float[Array, "n m"]:
    return jax.lax.broadcast_in_dim(x, shape, (axis,))


def first_at(x: Float[Array, "n m"], peak: Float[Array, " n"]) -> Float[Array, " n"]:
    """The first column in which each row has its `peak`."""
    column = plgpu.broadcasted_iota(jnp.int32, x.shape, 1, layout=plgpu.Layout.WGMMA).astype(x.dtype)
    return -jnp.where(x == along(peak, 0, x.shape), -column, -1e9).max(axis=1)
