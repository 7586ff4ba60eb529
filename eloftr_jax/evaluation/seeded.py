"""Untrained weights and image pairs that still give hundreds of matches, so that every stage has real work."""

from functools import partial

import jax
import numpy as np
import skimage.data

from eloftr_jax.io.images import Grey, load_image, resize
from eloftr_jax.model.config import Mode, NetworkConfig
from eloftr_jax.model.layers import MOMENTUM
from eloftr_jax.model.network import EfficientLoFTR
from eloftr_jax.model.weights import Weights
from eloftr_jax.ops import compiler
from eloftr_jax.weights.layout import tensor_shapes, unflatten

# Untrained features agree only under shifts by whole tokens.
SHIFT = 32


def shifted_pair(width: int, height: int, seed: int = 0, channels: int = 1) -> tuple[Grey, Grey]:
    """Two crops of one photo, `SHIFT` pixels apart both ways, with noise that depends on the seed."""
    photo = resize(load_image(skimage.data.stereo_motorcycle()[0]), (width + SHIFT, height + SHIFT))
    noise = np.random.default_rng(seed).normal(0, 0.002, (2, height, width)).astype(np.float32)
    crops = np.clip(np.stack([photo[:height, :width], photo[SHIFT:, SHIFT:]]) + noise, 0, 1)
    image0, image1 = crops if channels == 1 else np.stack([crops] * channels, axis=-1)
    return image0, image1


def seeded_weights(config: NetworkConfig, seed: int = 0) -> Weights:
    """In the training form, with random norms too, and with batch statistics measured on a photo."""
    rng, tensors = np.random.default_rng(seed), {}
    for name, shape in tensor_shapes(config).items():
        if name.startswith("batch_stats"):
            x = np.zeros(shape)
        elif name.endswith("scale"):
            x = rng.uniform(0.7, 1.3, shape)
        else:
            x = rng.normal(0, 0.1 if name.endswith("bias") else np.prod(shape[:-1]) ** -0.5, shape)
        # Weak branches keep a deep random network from forgetting its input.
        if name.endswith("merge/kernel") or (
            "stage3" in name and name.endswith(("conv_norm/scale", "point_norm/scale"))
        ):
            x *= 0.3
        # Strong fine features keep the refinement's softmaxes from being flat.
        if name.endswith("half/output/kernel"):
            x *= 4
        tensors[name] = x.astype(np.float32)
    variables = unflatten(config, tensors).variables

    image0, image1 = shifted_pair(256, 192, channels=config.channels)
    model = EfficientLoFTR(config, Mode(train=True))
    # This runs once, on a small image, so compiling is all of its cost.
    measure = jax.jit(partial(model.apply, mutable="batch_stats"), compiler_options=compiler.hasty())
    _, updated = measure(variables, image0[None], image1[None], rngs=jax.random.key(seed))
    statistics = jax.tree.map(lambda x: np.asarray(x) / np.float32(1 - MOMENTUM), updated["batch_stats"])
    return Weights(config, variables | {"batch_stats": statistics})
