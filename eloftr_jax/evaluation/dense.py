"""How far matches are from a pair's depth, flow, homography or labelled points."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eloftr_jax.data.pair import Pair, for_channels
from eloftr_jax.data.truth import warp
from eloftr_jax.matches import Matches
from eloftr_jax.model.config import CELL

# Pixels.
LIMITS = (1, 3, 5)
# Pairs of any size are padded to multiples of this, so that few programs are compiled.
_STEP = 256


def distances(pair: Pair, found: Matches) -> Float[np.ndarray, " n"]:
    """In image 1's pixels; NaN where the truth is unknown."""
    height, width = (-(-np.maximum(pair.view0.size, pair.view1.size) // _STEP) * _STEP).tolist()
    bare = for_channels(pair, 1)._replace(extras=None).padded_to((width, height))
    points0 = np.pad(found.keypoints0, ((0, -len(found) % (height * width // CELL**2)), (0, 0)))
    points1 = np.asarray(_landed(bare, points0))[: len(found)] if len(found) else points0
    return np.linalg.norm(points1 - found.keypoints1, axis=1)


@jax.jit
def _landed(pair: Pair, points0: Float[Array, "n 2"]) -> Float[Array, "n 2"]:
    truth = warp(pair, points0)
    return jnp.where(truth.known[:, None], truth.points, jnp.nan)
