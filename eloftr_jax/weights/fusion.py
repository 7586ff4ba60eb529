"""Folds every batch norm and parallel branch into the 3x3 convolution beside it."""

import dataclasses
from collections.abc import Container

import numpy as np
from jaxtyping import Float

from eloftr_jax.model.layers import NORM_EPSILON
from eloftr_jax.model.weights import Weights
from eloftr_jax.weights.layout import Tensors, flatten, tensor_shapes, unflatten


def fuse(weights: Weights) -> Weights:
    """The same function in its inference form. Fused weights come back as they are.

    A part of a user's keeps the norms that it still has under `config.fused`.
    """
    if weights.config.fused:
        return weights
    config = dataclasses.replace(weights.config, fused=True)
    return unflatten(config, fuse_tensors(flatten(weights), tensor_shapes(config) if config.has_own_parts else ()))


def fuse_tensors(tensors: Tensors, kept: Container[str] = ()) -> Tensors:
    left = dict(tensors)
    norms = [name for name in tensors if name.endswith("/conv_norm/scale") and name not in kept]
    for block in (name.split("/", 1)[1].rsplit("/", 2)[0] for name in norms):
        gain, bias = _take_norm(left, f"{block}/conv_norm")
        kernel = left[f"params/{block}/conv/kernel"] * gain
        for branch in ("point", "skip"):
            if f"params/{block}/{branch}_norm/scale" in left:
                gain, shift = _take_norm(left, f"{block}/{branch}_norm")
                matrix = left.pop(f"params/{block}/point/kernel") if branch == "point" else np.eye(len(gain))
                kernel[1, 1] += matrix * gain
                bias += shift
        left[f"params/{block}/conv/kernel"] = kernel.astype(np.float32)
        left[f"params/{block}/conv/bias"] = bias.astype(np.float32)
    return left


def _take_norm(tensors: Tensors, name: str) -> tuple[Float[np.ndarray, " c"], Float[np.ndarray, " c"]]:
    """Removes a batch norm and returns it as a gain and a shift, in float64."""
    variance = tensors.pop(f"batch_stats/{name}/var").astype(np.float64)
    gain = tensors.pop(f"params/{name}/scale") / np.sqrt(variance + NORM_EPSILON)
    return gain, tensors.pop(f"params/{name}/bias") - tensors.pop(f"batch_stats/{name}/mean") * gain
