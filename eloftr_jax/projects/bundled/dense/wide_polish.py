"""Polish at half resolution, where it reaches twice as far. It mends consensus's fit, which flattens relief."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eloftr_jax.projects.bundled.dense import dense_steps, flow
from eloftr_jax.projects.bundled.dense.consensus import Verdict
from eloftr_jax.projects.bundled.dense.polish import Answer, Images, Polish, warp_by
from eloftr_jax.toolkit import CELL, Extent, padding

# In cells: the sigma over which confident answers speak for their neighbours.
_SIGMA = 1.0
# Where the weights add up to less than this, the fit stays.
_FAINT = 1e-4


def mend_fit(rounds: int, params: Any, images: Images, sizes: tuple[Extent, Extent], verdict: Verdict) -> Verdict:
    """`params` are the whole network's."""
    warped, cues, _ = warp_by(verdict, sizes[0], images[1], sizes[1])
    # Polish takes whole cells.
    size = None if sizes[0] is None else sizes[0] // (2 * CELL) * CELL
    both = jnp.stack([halved(images[0]), halved(warped)], axis=-1)
    answers: Any = Polish(rounds, parent=None).apply({"params": params["polish"]}, both, cues[:, ::2, ::2], size)
    # The own image shows at `shift` from a cell what the fit has for that cell.
    sources = flow.grid(verdict.fit.shape) - 2 * _smoothed(answers[-1], padding.shrink(size, CELL // 2)) / CELL
    cells = padding.shrink(sizes[0], CELL)
    fit = jnp.stack([flow.sample(part, cells, sources) for part in jnp.unstack(verdict.fit, axis=-1)], axis=-1)
    return verdict._replace(fit=fit)


def halved(image: Float[Array, "b h w"]) -> Float[Array, "b h/2 w/2"]:
    """Every second pixel, after a blur that reads no padding, since real sizes are even."""
    # Not `jnp.pad`, whose edge mode the ONNX converter gets wrong.
    x = jnp.concatenate([image[:, :1], image], axis=1)
    x = x[:, :-1:2] + 2 * x[:, 1::2] + x[:, 2::2]
    x = jnp.concatenate([x[:, :, :1], x], axis=2)
    return (x[:, :, :-1:2] + 2 * x[:, :, 1::2] + x[:, :, 2::2]) / 16


def _smoothed(answer: Answer, extent: Extent) -> Float[Array, "b h w 2"]:
    weight = jnp.square(jax.nn.sigmoid(answer.logit))
    sums = jnp.stack([*(weight * part for part in jnp.unstack(answer.shift, axis=-1)), weight])
    x, y, total = dense_steps.blur(jnp.where(padding.inside(extent, weight.shape), sums, 0), _SIGMA)
    return jnp.stack([x, y], axis=-1) / (total[..., None] + _FAINT)
