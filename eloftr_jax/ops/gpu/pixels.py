"""Stage 1 of refinement, with each pair of windows' 64x100 scores held in registers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import pallas as pl
from jax.experimental.pallas import mosaic_gpu as plgpu
from jaxtyping import Array, Float

from eloftr_jax.ops.gpu.mosaic import padded
from eloftr_jax.ops.gpu.rows import along, first_at, product

# Windows for each block, which loads the upsampling matrices once.
_GROUP = 8
# Samples and pixels are padded to whole tiles of the tensor cores.
SAMPLES, _SHAPE = 64, (64, 128)
_NEVER = -1e30


def best_partners(
    samples: tuple[Float[Array, "m 64 c"], Float[Array, "m 64 c"]],
    matrices: tuple[np.ndarray, np.ndarray],
    gains: tuple[Float[Array, "m 64"], Float[Array, "m 100"]],
    allowed: np.ndarray,
) -> tuple[Float[Array, "m 64"], Float[Array, "m 64"]]:
    """For each pixel of window 0: the log of its best dual softmax with an `allowed` pixel, and that pixel."""
    count, (width, dtype) = len(gains[0]), (-(-samples[0].shape[2] // 64) * 64, samples[0].dtype)
    group = max(size for size in range(1, _GROUP + 1) if count % size == 0)
    masks = np.full((2, _SHAPE[1]), _NEVER, np.float32)
    masks[0, : len(allowed)], masks[1, : len(allowed)][allowed] = 0, 0

    def body(*refs: Any) -> None:
        *windows, up0_all, up1_all, masks_all, peaks, partners = refs[:9]
        *held, up0, up1, masks, coarse, rows, fixed, ready = refs[9:]
        first = jax.lax.axis_index("block") * group

        def fetch(window: Any) -> None:
            for source, target in zip(windows, held, strict=True):
                plgpu.copy_gmem_to_smem(source.at[window], target, ready)

        def visit(step: Any, _: None) -> None:
            plgpu.barrier_wait(ready)
            # Upsampling is linear, so it is the samples' products that are upsampled.
            coarse[...] = product(held[1], held[0])
            gain = along(held[2][...], 0, _SHAPE) * along(held[3][...], 1, _SHAPE)
            plgpu.commit_smem()
            pl.when(step + 1 < group)(lambda: fetch(first + step + 1))
            rows[...] = product(up0, coarse)
            plgpu.commit_smem()
            s = product(rows, up1) * gain
            rank = 2 * s - along(_log_sum_exp(s, 0), 1, _SHAPE) + along(masks[1], 1, _SHAPE)
            peak = rank.max(axis=1)
            peaks[first + step] = peak - _log_sum_exp(s + along(masks[0], 1, _SHAPE), 1)
            partners[first + step] = first_at(rank, peak)

        for source, target in ((up0_all, up0), (up1_all, up1), (masks_all, masks)):
            plgpu.copy_gmem_to_smem(source, target, fixed)
        fetch(first)
        plgpu.barrier_wait(fixed)
        jax.lax.fori_loop(0, group, visit, None)

    shapes = (_SHAPE[:1], _SHAPE[1:], (_SHAPE[0], SAMPLES), (_SHAPE[1], SAMPLES), masks.shape, *[(64, 64)] * 2)
    return plgpu.kernel(
        body,
        out_type=[jax.ShapeDtypeStruct((count, _SHAPE[0]), jnp.float32)] * 2,
        scratch_types=[
            *[plgpu.SMEM((SAMPLES, width), dtype)] * 2,
            *(plgpu.SMEM(shape, jnp.float32) for shape in shapes),
            plgpu.Barrier(num_arrivals=3),
            plgpu.Barrier(num_arrivals=4),
        ],
        grid=(count // group,),
        grid_names=("block",),
    )(
        *(padded(x, SAMPLES, 64) for x in samples),
        *(padded(x, 64) for x in gains),
        *(padded(jnp.asarray(x, jnp.float32), 64, SAMPLES) for x in matrices),
        jnp.asarray(masks),
    )


def _log_sum_exp(x: Float[Array, "n m"], axis: int) -> Float[Array, " k"]:
    peak = x.max(axis=axis)
    return peak + jnp.log(jnp.exp(x - along(peak, 1 - axis, x.shape)).sum(axis=axis))
