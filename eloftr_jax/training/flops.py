"""The arithmetic of a training step, counted as is usual for models: three times the forward pass's products."""

import math
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params

from eloftr_jax.model.config import CELL
from eloftr_jax.model.network import EfficientLoFTR
from eloftr_jax.model.weights import Weights
from eloftr_jax.ops.target import compiling_for


def flops_per_pair(weights: Weights, size: tuple[int, int]) -> float:
    """Of the network and the coarse scores. XLA's own count takes a loop's body once, and our kernels not at all."""
    image = jax.ShapeDtypeStruct(weights.config.image_shape(1, size[1], size[0]), np.float32)
    with compiling_for("any"):
        forward = jax.make_jaxpr(EfficientLoFTR(weights.config).apply)(weights.variables, image, image)
    return 3 * (_products(forward.jaxpr) + 2 * (math.prod(size) / CELL**2) ** 2 * weights.config.widths[-1])


def _products(jaxpr: Any) -> float:
    total = 0.0
    for step in jaxpr.eqns:
        if step.primitive.name == "dot_general":
            summed = math.prod(step.invars[0].aval.shape[axis] for axis in step.params["dimension_numbers"][0][0])
            total += 2 * step.outvars[0].aval.size * summed
        elif step.primitive.name == "conv_general_dilated":
            kernel, outputs = step.invars[1].aval, step.params["dimension_numbers"].rhs_spec[0]
            total += 2 * step.outvars[0].aval.size * kernel.size / kernel.shape[outputs]
        else:  # Of several branches, one runs.
            total += step.params.get("length", 1) * max(map(_products, jaxprs_in_params(step.params)), default=0)
    return total
