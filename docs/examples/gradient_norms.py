"""The norm of each pair's own gradient, for finding the pairs that dominate a batch."""

import jax
import numpy as np
import optax
import skimage.data

from eloftr_jax import functional, load_weights
from eloftr_jax.data.config import SyntheticConfig
from eloftr_jax.data.pair import stack
from eloftr_jax.data.synthetic import synthetic_pair

rng = np.random.default_rng(0)
pairs = [synthetic_pair(skimage.data.camera(), skimage.data.brick, SyntheticConfig(), (96, 96), rng) for _ in range(3)]


def gradient_norm(weights: functional.Weights, pair: functional.Pair) -> jax.Array:
    batch = jax.tree.map(lambda x: x[None], pair)
    gradient, _ = jax.grad(functional.loss, has_aux=True)(weights, batch)
    return optax.tree.norm(gradient)


norms = jax.jit(jax.vmap(gradient_norm, in_axes=(None, 0)))(load_weights(), stack(pairs))
print(f"Gradient norms: {norms}")
