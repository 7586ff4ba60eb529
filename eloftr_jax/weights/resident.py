"""Weights as a device should hold them for many calls, so that no call has to round or transpose them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.layout import Format, Layout

from eloftr_jax.model.config import Precision
from eloftr_jax.model.weights import Weights
from eloftr_jax.ops import target


def resident(weights: Weights, precision: Precision = "auto", sharding: Any = None) -> Weights:
    """On a device, for matching in this precision alone. The matches are the same."""
    place = sharding or jax.sharding.make_single_device_sharding(target.default_devices()[0])
    if target.platform() != "gpu":
        return jax.device_put(weights, place)

    def placed(x: Any, wanted: Any) -> jax.Array:
        return jax.device_put(
            jax.device_put(np.asarray(x, wanted.dtype), place), wanted.format if wanted.format.layout else place
        )

    return jax.tree.map(placed, weights, resident_types(weights, precision, place))


def resident_types(weights: Weights, precision: Precision, sharding: Any) -> Weights:
    ours = weights.config.fused and not weights.config.has_own_parts and target.platform() == "gpu"

    def typed(path: Any, x: Any) -> jax.ShapeDtypeStruct:
        *modules, name = (key.key for key in path[2:])
        tuned = ours and modules[0] in ("backbone", "transformer", "fine")
        rounded = name in ("kernel", "expand") or (name, modules[-1]) == ("bias", "conv")
        dtype = jnp.bfloat16 if tuned and rounded and precision == "bfloat16" else x.dtype
        # cuDNN reads a convolution's kernel with the output channel first.
        place = Format(Layout((3, 0, 1, 2)), sharding) if tuned and name == "kernel" and x.ndim == 4 else sharding
        return jax.ShapeDtypeStruct(x.shape, dtype, sharding=place)

    return jax.tree.map_with_path(typed, weights)
