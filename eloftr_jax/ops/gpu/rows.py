"""Reduces each row of a matrix of scores while it is still in registers, as flash attention does."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental import pallas as pl
from jax.experimental.pallas import mosaic_gpu as plgpu
from jaxtyping import Array, Float

from eloftr_jax.ops.gpu.mosaic import padded, rounded

# A block has this many groups of four warps, with 64 rows each. They share its tiles of columns, which one more group
# fetches, and while one takes exponentials the other has the tensor cores.
GROUPS, ROWS, _STAGES = 2, 64, 2
CORES = 132
_LOWEST = -1e30


class Plan(NamedTuple):
    blocks: int  # of rows, in each matrix
    parts: int  # of the columns, each with blocks of its own
    steps: int  # in a part
    columns: int  # in a step


def columns_a_step(itemsize: int) -> int:
    """As many as fit in shared memory, beside the rows."""
    return 128 if itemsize == 2 else 32


def plan(batch: int, rows: int, columns: int, itemsize: int) -> Plan:
    """Splits the columns so that the last wave of blocks is nearly full. A block's start costs about two steps."""
    blocks, width = -(-rows // (GROUPS * ROWS)), columns_a_step(itemsize)
    plans = [Plan(blocks, parts, -(-columns // (width * parts)), width) for parts in range(1, 9)]
    return min(plans, key=lambda x: -(-batch * blocks * x.parts // CORES) * (x.steps + 2))


def reduce_rows(
    a: Float[Array, "b n c"], b: Float[Array, "b m c"], bias: Float[Array, "b m"], scale: float, best: bool
) -> tuple[Float[Array, "b n"], Float[Array, "b n"]]:
    """Of `scale * a b' + bias`, for each row: the maximum, and the sum of exp(x - maximum).

    With `best`, the maximum's first column takes the sum's place.
    """
    count, (blocks, parts, steps, columns) = a.shape[1], plan(len(a), a.shape[1], b.shape[1], a.dtype.itemsize)
    a, b = padded(rounded(a), GROUPS * ROWS, 64), padded(rounded(b), parts * steps * columns, 64)
    bias, width = padded(bias, b.shape[1], value=_LOWEST), a.shape[2]

    def body(a_all: Any, b_all: Any, bias_all: Any, peaks: Any, others: Any, *scratch: Any) -> None:
        own, tiles, biases, own_ready, ready, used = scratch
        pair, part, block, group = map(jax.lax.axis_index, ("pair", "part", "block", "group"))

        def fetch(step: Any, _: None) -> None:
            slot, some = jax.lax.rem(step, _STAGES), pl.ds((part * steps + step) * columns, columns)
            pl.when(step >= _STAGES)(lambda: plgpu.barrier_wait(used.at[slot]))
            plgpu.copy_gmem_to_smem(b_all.at[pair, some], tiles.at[slot], ready.at[slot])
            plgpu.copy_gmem_to_smem(bias_all.at[pair, some], biases.at[slot], ready.at[slot])

        def visit(step: Any, found: tuple[Array, Array]) -> tuple[Array, Array]:
            (peak, other), slot = found, jax.lax.rem(step, _STAGES)
            plgpu.barrier_wait(ready.at[slot])
            x = product(own.at[group], tiles.at[slot]) * scale + along(biases[slot], 1, (ROWS, columns))
            plgpu.commit_smem()  # Every warp has read the slot before it is filled again.
            pl.when(step + _STAGES < steps)(lambda: plgpu.barrier_arrive(used.at[slot]))
            higher = jnp.maximum(peak, x.max(axis=1))
            if best:
                start = ((part * steps + step) * columns).astype(x.dtype)
                return higher, jnp.where(higher > peak, first_at(x, higher) + start, other)
            return higher, other * jnp.exp(peak - higher) + jnp.exp(x - along(higher, 0, x.shape)).sum(axis=1)

        @pl.when(group < GROUPS)
        def _() -> None:
            rows, layout = pl.ds((block * GROUPS + group) * ROWS, ROWS), plgpu.Layout.WGMMA.reduce(1)
            plgpu.copy_gmem_to_smem(a_all.at[pair, rows], own.at[group], own_ready.at[group])
            plgpu.barrier_wait(own_ready.at[group])
            start = tuple(plgpu.layout_cast(jnp.full(ROWS, x, jnp.float32), layout) for x in (_LOWEST, 0))
            peaks[part, pair, rows], others[part, pair, rows] = jax.lax.fori_loop(0, steps, visit, start)

        pl.when(group == GROUPS)(lambda: jax.lax.fori_loop(0, steps, fetch, None))

    name = "rows_best" if best else "rows_sum"
    kernel = plgpu.kernel(
        body,
        out_type=[jax.ShapeDtypeStruct((parts, *a.shape[:2]), jnp.float32)] * 2,
        scratch_types=[
            plgpu.SMEM((GROUPS, ROWS, width), a.dtype),
            plgpu.SMEM((_STAGES, columns, width), a.dtype),
            plgpu.SMEM((_STAGES, columns), jnp.float32),
            plgpu.Barrier(num_barriers=GROUPS),
            plgpu.Barrier(num_arrivals=2, num_barriers=_STAGES),
            plgpu.Barrier(num_arrivals=GROUPS, num_barriers=_STAGES),
        ],
        grid=(len(a), parts, blocks),
        grid_names=("pair", "part", "block"),
        num_threads=GROUPS + 1,
        thread_name="group",
        compiler_params=plgpu.CompilerParams(approx_math=True),
        kernel_name=name,
    )
    peaks, others = jax.named_call(kernel, name=name)(a, b, bias)
    peak = peaks.max(axis=0)
    other = jnp.where(peaks == peak, others, jnp.inf).min(0) if best else (others * jnp.exp(peaks - peak)).sum(0)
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
