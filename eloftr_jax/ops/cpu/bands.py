"""A level of the fine fusion in bands of rows, since its two inner maps are the largest of a whole match."""

from collections.abc import Callable
from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eloftr_jax.ops.padding import Extent, known

# Fewer bands would save less than joining them takes.
_VALUES_AT_ONCE, _FEWEST = 11_000_000, 3
# In rows of `low`: the reach of the upsampling and of two convolutions.
_HALO = 2


def in_bands(
    level: Callable[[Array, Array, Extent], Array],
    x: Float[Array, "b h w i"],
    low: Float[Array, "b h/2 w/2 c"],
    extent: Extent,
) -> Float[Array, "b h w o"]:
    rows, parts = low.shape[1], []
    count = min(-(-4 * low.size // _VALUES_AT_ONCE), rows // (8 * _HALO))
    if count < _FEWEST:
        return level(x, low, extent)
    for start, end in pairwise(np.linspace(0, rows, count + 1).astype(int).tolist()):
        top, bottom = max(start - _HALO, 0), min(end + _HALO, rows)
        real = jnp.clip(known(extent, x.shape) - np.array([2 * top, 0]), 0, np.array([2 * (bottom - top), x.shape[2]]))
        y = level(x[:, 2 * top : 2 * bottom], low[:, top:bottom], real)
        parts.append(y[:, 2 * (start - top) : 2 * (end - top)])
    return jnp.concatenate(parts, axis=1)
