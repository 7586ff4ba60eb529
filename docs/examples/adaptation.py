"""Test-time adaptation: with no truth at all, make the transformer surer of a noisy pair's matches."""

from typing import Any

import jax
import numpy as np
import optax

from eloftr_jax import functional, load_weights
from eloftr_jax.evaluation.seeded import SHIFT, shifted_pair

weights, rng = load_weights(align=False, consensus=False), np.random.default_rng(0)
images = [image + rng.normal(0, 0.3, image.shape).astype(np.float32) for image in shifted_pair(160, 128)]
pyramids = [functional.encode(weights, image[None]) for image in images]
optimizer = optax.adam(1e-3)


def doubt(transformer: Any) -> tuple[jax.Array, functional.PaddedMatches]:
    params = weights.variables["params"] | {"transformer": transformer}
    found = functional.match_encoded(functional.Weights(weights.config, {"params": params}), *pyramids)
    return -found.confidence.sum(), found


@jax.jit
def step(transformer: Any, state: optax.OptState) -> tuple[Any, optax.OptState, functional.PaddedMatches]:
    gradient, found = jax.grad(doubt, has_aux=True)(transformer)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(transformer, updates), state, found


transformer = weights.variables["params"]["transformer"]
state, correct = optimizer.init(transformer), []
for _ in range(10):
    transformer, state, found = step(transformer, state)
    error = np.linalg.norm(found.keypoints1 - found.keypoints0 + SHIFT, axis=-1)
    correct.append(int((found.valid & (error < 3)).sum()))
print(f"Correct matches, step by step: {correct}")
