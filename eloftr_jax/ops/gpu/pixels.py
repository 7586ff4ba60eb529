"""Stage 1 of refinement, with each pair of windows' 64x100 scores held in registers."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import pallas as pl
from jax.experimental.pallas import mosaic_gpu as plgpu
from jaxtyping import Array, Float

from eloftr_jax.ops.gpu.mosaic import padded, rounded
from eloftr_jax.ops.gpu.rows import along, first_at, product

# Windows for each block, which loads the upsampling matrices once.
_GROUP = 12
# Samples and pixels are padded to whole tiles of the tensor cores.
SAMPLES, _SQUARE, _WIDE = 64, (64, 64), (64, 104)
_NEVER = -1e30


def group_of(count: int) -> int:
    return max(size for size in range(1, _GROUP + 1) if count % size == 0)


@partial(jax.named_call, name="pixels")
def best_partners(
    samples: tuple[Float[Array, "m 64 c"], Float[Array, "m 64 c"]],
    matrices: tuple[np.ndarray, np.ndarray],
    gains: tuple[Float[Array, "m 64"], Float[Array, "m 100"]],
    allowed: np.ndarray,
) -> tuple[Float[Array, "m 64"], Float[Array, "m 64"]]:
    """For each of the 64 `allowed` pixels of window 1: the log of its best dual softmax, and its partner."""
    count, (width, dtype) = len(gains[0]), (-(-samples[0].shape[2] // 64) * 64, samples[0].dtype)
    group = group_of(count)

    def body(*refs: Any) -> None:
        *windows, up0_all, up1_all, inner_all, mask_all, peaks, partners = refs[:11]
        *held, up0, up1, inner, mask, between, norm0, fixed, ready = refs[11:]
        first, (samples0, samples1, gain0, gain1, inner_gain) = jax.lax.axis_index("block") * group, held

        def fetch(window: Any) -> None:
            for source, target in zip(windows, held, strict=True):
                plgpu.copy_gmem_to_smem(source.at[window], target, ready)

        def visit(step: Any, _: None) -> None:
            plgpu.barrier_wait(ready)
            # Upsampling is linear, so it is the samples' products that are upsampled.
            between[...] = _rounded(product(samples1, samples0))
            plgpu.commit_smem()
            rows = _rounded(product(up0, between) * along(gain0[...], 0, _SQUARE))
            plgpu.commit_smem()
            between[...] = rows
            plgpu.commit_smem()
            norm0[...] = _log_sum_exp(product(between, up1) * along(gain1[...], 1, _WIDE) + along(mask[...], 1, _WIDE))
            # Columns are taken as rows of the transpose: a sum across warps would wait at a barrier for every few.
            s = product(inner, between) * along(inner_gain[...], 0, _SQUARE)
            plgpu.commit_smem()
            pl.when(step + 1 < group)(lambda: fetch(first + step + 1))
            rank = 2 * s - along(norm0[...], 1, _SQUARE)
            peak = rank.max(axis=1)
            peaks[first + step], partners[first + step] = peak - _log_sum_exp(s), first_at(rank, peak)

        for source, target in ((up0_all, up0), (up1_all, up1), (inner_all, inner), (mask_all, mask)):
            plgpu.copy_gmem_to_smem(source, target, fixed)
        fetch(first)
        plgpu.barrier_wait(fixed)
        jax.lax.fori_loop(0, group, visit, None)

    one, wide = _WIDE[:1], _WIDE[1:]
    shapes = one, wide, one, _SQUARE, _WIDE[::-1], _SQUARE, wide, _SQUARE, one
    return plgpu.kernel(
        body,
        out_type=[jax.ShapeDtypeStruct((count, *one), jnp.float32)] * 2,
        scratch_types=[
            *[plgpu.SMEM((SAMPLES, width), dtype)] * 2,
            *(plgpu.SMEM(shape, jnp.float32) for shape in shapes),
            plgpu.Barrier(num_arrivals=4),
            plgpu.Barrier(num_arrivals=5),
        ],
        grid=(count // group,),
        grid_names=("block",),
        compiler_params=plgpu.CompilerParams(approx_math=True),
        kernel_name="pixels",
    )(
        *(padded(rounded(x), SAMPLES, 64) for x in samples),
        *(padded(x, 8) for x in (*gains, gains[1][:, allowed])),
        *(padded(jnp.asarray(x, jnp.float32), 8, SAMPLES) for x in (*matrices, matrices[1][allowed])),
        padded(jnp.zeros(len(allowed)), 8, value=_NEVER),
    )


def _rounded(x: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """`rounded`, which Mosaic lacks."""
    return jax.lax.bitcast_convert_type((jax.lax.bitcast_convert_type(x, jnp.int32) + 2**12) & -(2**13), jnp.float32)


def _log_sum_exp(x: Float[Array, "n m"]) -> Float[Array, " n"]:
    peak = x.max(axis=1)
    return peak + jnp.log(jnp.exp(x - along(peak, 0, x.shape)).sum(axis=1))
