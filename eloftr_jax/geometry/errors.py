"""How far estimates and matches are from the truth. All take any leading axes, and have finite gradients."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from eloftr_jax.ops.precision import einsum

Matrices = Float[Array, "*b 3 3"]
Vectors = Float[Array, "*b 3"]


def pose_error(R: Matrices, t: Vectors, R_true: Matrices, t_true: Vectors) -> Float[Array, "*b"]:
    """Degrees: the worse of the rotation and the translation's direction, whose sign does not count.

    Two translations of zero agree, and one alone is 90 degrees off.
    """
    D = einsum("...ki,...kj->...ij", R, R_true)
    turn = jnp.arctan2(_length((D - D.mT).reshape(*D.shape[:-2], 9)) / 2**0.5, jnp.trace(D, 0, -2, -1) - 1)
    direction = jnp.arctan2(_length(jnp.cross(t, t_true)), jnp.abs((t * t_true).sum(axis=-1)) + 1e-12)
    moved, truly = ((x != 0).any(axis=-1) for x in (t, t_true))
    return jnp.degrees(jnp.maximum(turn, jnp.where(moved & truly, direction, jnp.pi / 2 * (moved ^ truly))))


def corner_error(H: Matrices, H_true: Matrices, size: Float[ArrayLike, "*b 2"]) -> Float[Array, "*b"]:
    """The mean distance between where the two send image 0's corners. `size` is its (width, height)."""
    corners = jnp.array([[0.0, 0], [1, 0], [0, 1], [1, 1]]) * (jnp.asarray(size)[..., None, :] - 1)
    ours, true = (_applied(M, corners) for M in (H, H_true))
    return _length(ours[..., :2] / ours[..., 2:] - true[..., :2] / true[..., 2:]).mean(axis=-1)


def sampson_error(
    F: Matrices, points0: Float[Array, "*b n 2"], points1: Float[Array, "*b n 2"]
) -> Float[Array, "*b n"]:
    """About how many pixels the points must move to satisfy `F`."""
    F = F / _length(F.reshape(*F.shape[:-2], 9))[..., None, None]
    lines1, lines0 = _applied(F, points0), _applied(F.mT, points1)
    miss = (lines1[..., :2] * points1).sum(axis=-1) + lines1[..., 2]
    return jnp.abs(miss) / _length(jnp.concatenate([lines0[..., :2], lines1[..., :2]], axis=-1))


def fundamental_of(R: Matrices, t: Vectors, K0: Matrices, K1: Matrices) -> Matrices:
    """Up to scale."""
    E = jnp.cross(t[..., None], R, axis=-2)
    # Cofactors are the inverse's transpose, times a number.
    C0, C1 = (
        jnp.cross(jnp.roll(K, -1, -2), jnp.roll(K, -2, -2)) / jnp.abs(K).max(axis=(-2, -1), keepdims=True) ** 2
        for K in (K0, K1)
    )
    return einsum("...ik,...jk->...ij", einsum("...ij,...jk->...ik", C1, E), C0)


def auc(errors: Float[ArrayLike, "..."], limit: Float[ArrayLike, "*k"]) -> Float[Array, "*k"]:
    """In percent: the area under the recall curve up to each limit, by trapezoids. A failure is an infinite error."""
    errors, limit = jnp.sort(jnp.ravel(errors)), jnp.asarray(limit)[..., None]
    below = errors < limit
    middle = jnp.where(below, (errors + jnp.pad(errors[:-1], (1, 0))) / 2, limit)
    return 100 * (1 - middle / limit).mean(axis=-1)


def _applied(M: Matrices, points: Float[Array, "*b n 2"]) -> Float[Array, "*b n 3"]:
    return einsum("...ij,...nj->...ni", M[..., :2], points) + M[..., None, :, 2]


def _length(x: Float[Array, "*n c"]) -> Float[Array, "*n"]:
    return jnp.sqrt(jax.lax.max(jnp.square(x).sum(axis=-1), jnp.asarray(1e-24, x.dtype)))
