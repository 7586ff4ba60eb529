"""The loss of the polish stage. It trains that stage alone, to find what consensus's warp has missed, both ways."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from eloftr_jax.errors import require
from eloftr_jax.projects.bundled.dense import flow
from eloftr_jax.projects.bundled.dense.candidates import best_candidates
from eloftr_jax.projects.bundled.dense.consensus import Verdict, judge
from eloftr_jax.projects.bundled.dense.polish import STRIDE, Answer, Polish, warp_by
from eloftr_jax.projects.bundled.pixels import images_of
from eloftr_jax.toolkit import Outputs, Pair, padding, warp

# In pixels: the error that halves a match's worth, and the one at which its confidence should be a half.
_SHARP, _RIGHT = 0.3, 1.0
# Bounds what a point that is lost anyway can cost.
_FLOOR = 0.03
_EARLY_ROUNDS = 0.3


def polish_loss(outputs: Outputs, batch: Pair) -> Float[Array, ""]:
    weights, (d0, d1) = jax.lax.stop_gradient((outputs.weights, outputs.descriptors))
    require("loss.polish_weight", {"the network has no such stage; `model.polish` gives it one": weights.config.polish})
    given = best_candidates(weights.config, d0, d1)
    both = judge(weights.config, weights.variables["params"], given, (d0.size, d1.size))
    return (_one_way(outputs, batch, both[0][-1], 0) + _one_way(outputs, batch, both[1][-1], 1)) / 2


def _one_way(outputs: Outputs, batch: Pair, verdict: Verdict, side: int) -> Float[Array, ""]:
    own, other = outputs.descriptors[side], outputs.descriptors[1 - side]
    image, other_image = images_of(own, other)
    warped, cues, points = warp_by(verdict, own.size, other_image, other.size)
    truth = jax.vmap(partial(warp, backward=side == 0))(batch, points)
    shift = jnp.where(truth.visible[..., None], truth.points - flow.grid(truth.visible.shape, STRIDE), 0)
    # Errors count as if shared between the images, as a pose's estimator counts them.
    log_zoom = flow.spread(cues, padding.shrink(own.size, padding.CELL), padding.CELL // STRIDE)[..., 1]
    area = jnp.maximum(jnp.exp(2 * log_zoom), 1 / 8)

    def of_round(answer: Answer) -> Float[Array, "b h w"]:
        squared = jnp.square(answer.shift - shift).sum(axis=-1) * 2 * area / (1 + area)
        position = -jnp.log(1 / (1 + jnp.sqrt(squared + 0.003) / _SHARP) + _FLOOR)
        right = jax.lax.stop_gradient(truth.visible / (1 + squared / _RIGHT**2))
        return truth.visible * position + optax.sigmoid_binary_cross_entropy(answer.logit, right)

    stage, params = Polish(outputs.weights.config.polish, parent=None), outputs.weights.variables["params"]["polish"]
    answers: Any = stage.apply({"params": params}, jnp.stack([image, warped], axis=-1), cues, own.size)
    *early, last = map(of_round, answers)
    real = jnp.broadcast_to(padding.inside(padding.shrink(own.size, STRIDE), last.shape), last.shape)
    return outputs.mean(last + _EARLY_ROUNDS * sum(early), real)
