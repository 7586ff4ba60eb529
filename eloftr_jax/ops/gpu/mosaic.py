"""When our Mosaic kernels run. They are for Hopper cards, and are used only if ELOFTR_KERNELS asks for them."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from eloftr_jax.errors import require
from eloftr_jax.ops import target
from eloftr_jax.ops.gpu.cudnn import compute_capability
from eloftr_jax.ops.precision import EXACT, for_features

T = TypeVar("T")
# More channels would not fit in shared memory.
_WIDEST = 256


def suits(features: Array) -> bool:
    """Tensor cores round float32 to TF32, so exact float32 keeps to the plain definitions."""
    if target.platform() != "gpu" or "mosaic" not in target.switches():
        return False
    able = compute_capability() in (0, 9) and jax.__version_info__ >= (0, 11, 2)
    require("ELOFTR_KERNELS=mosaic", {"needs a Hopper GPU, such as an H100, and JAX 0.11.2 or later": able})
    rounds = features.dtype in (jnp.bfloat16, jnp.float32) and for_features(features.dtype) != EXACT
    return rounds and features.shape[-1] <= _WIDEST


def unless_mapped(kernel: Callable[..., T], plain: Callable[..., T], *arrays: Any) -> T:
    """`kernel(*arrays)`, without a derivative. Under `vmap`, `plain` stands in."""
    call = jax.custom_batching.custom_vmap(kernel)

    @call.def_vmap
    def _(size: int, batched: Any, *arrays: Any) -> tuple[T, Any]:
        results = jax.vmap(plain, jax.tree.map(lambda b: 0 if b else None, tuple(batched)))(*arrays)
        return results, jax.tree.map(lambda _: True, results)

    return call(*jax.lax.stop_gradient(arrays))


def padded(x: Array, *steps: int, value: float = 0) -> Array:
    """With its last axes grown to multiples of `steps`."""
    margins = [(0, -side % step) for side, step in zip(x.shape[-len(steps) :], steps, strict=True)]
    return jnp.pad(x, [(0, 0)] * (x.ndim - len(steps)) + margins, constant_values=value)


def rounded(x: Array) -> Array:
    """Float32 to the nearest TF32, as XLA's products take it. `wgmma` would truncate, and shrink every score."""
    return jax.lax.reduce_precision(x, 8, 10) if x.dtype == jnp.float32 else x
