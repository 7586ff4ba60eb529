"""Padded matches to a pose, a homography or a fundamental matrix.

Matches may have any leading axes, and `key` is one key or one for each pair. Thresholds are in pixels. The final fit
weighs each match by `weights`, or else by its confidence, and has derivatives with respect to those and to the points.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from eloftr_jax.errors import InputError
from eloftr_jax.geometry import models
from eloftr_jax.geometry.algebra import Matrix, inverse, times, unit
from eloftr_jax.geometry.models import Points
from eloftr_jax.geometry.ransac import ransac
from eloftr_jax.model.matching import PaddedMatches
from eloftr_jax.ops.precision import widen
from eloftr_jax.ops.sharding import over_batch

Weights = Float[ArrayLike, "*b n"] | None
Pixels = Float[Array, "n 2"]


class RelativePose(NamedTuple):
    """A point X of camera 0 is R X + t in camera 1. If not `valid`, R is the identity and t the x axis."""

    R: Float[Array, "*b 3 3"]
    t: Float[Array, "*b 3"]  # of length 1
    inliers: Bool[Array, "*b n"]
    valid: Bool[Array, "*b"]


class Homography(NamedTuple):
    H: Float[Array, "*b 3 3"]  # from image 0 to image 1; the identity if not `valid`
    inliers: Bool[Array, "*b n"]
    valid: Bool[Array, "*b"]


class Fundamental(NamedTuple):
    F: Float[Array, "*b 3 3"]  # of norm 1, with x1' F x0 = 0
    inliers: Bool[Array, "*b n"]
    valid: Bool[Array, "*b"]


@partial(jax.jit, static_argnames="samples")
def relative_pose(
    key: PRNGKeyArray,
    matches: PaddedMatches,
    K0: Float[ArrayLike, "*b 3 3"],
    K1: Float[ArrayLike, "*b 3 3"],
    threshold: Float[ArrayLike, "*b"] = 1.0,
    *,
    weights: Weights = None,
    samples: int = 4096,
) -> RelativePose:
    """`threshold` is on the Sampson distance. One K may serve the whole batch."""

    def one(key: PRNGKeyArray, points0: Pixels, points1: Pixels, weight: Array, threshold: Array, *Ks: Matrix) -> Any:
        sound = jnp.isfinite(jnp.stack([inverse(K) for K in Ks])).all()
        maps = [inverse(jnp.where(sound, K, jnp.eye(3, dtype=K.dtype))) for K in Ks]
        pose, *found = ransac(models.POSE, key, _points(maps, points0, points1, weight * sound, threshold), samples)
        return RelativePose(*pose, *found)

    return _for_each(one, key, matches, weights, threshold, K0, K1)


@partial(jax.jit, static_argnames="samples")
def homography(
    key: PRNGKeyArray,
    matches: PaddedMatches,
    threshold: Float[ArrayLike, "*b"] = 3.0,
    *,
    weights: Weights = None,
    samples: int = 2048,
) -> Homography:
    """`threshold` is on the distance in image 1."""

    def one(key: PRNGKeyArray, points0: Pixels, points1: Pixels, weight: Array, threshold: Array) -> Homography:
        maps = [_centring(points, weight > 0) for points in (points0, points1)]
        H, inliers, valid = ransac(models.HOMOGRAPHY, key, _points(maps, points0, points1, weight, threshold), samples)
        H = times(inverse(maps[1]), times(H, maps[0]))
        H = jnp.where(valid, H / jnp.where(jnp.abs(H[2, 2]) > 1e-8, H[2, 2], 1), jnp.eye(3, dtype=H.dtype))
        return Homography(H, inliers, valid)

    return _for_each(one, key, matches, weights, threshold)


@partial(jax.jit, static_argnames="samples")
def fundamental(
    key: PRNGKeyArray,
    matches: PaddedMatches,
    threshold: Float[ArrayLike, "*b"] = 1.0,
    *,
    weights: Weights = None,
    samples: int = 8192,
) -> Fundamental:
    """`threshold` is on the Sampson distance. A plane fits many matrices, and gets one of them."""

    def one(key: PRNGKeyArray, points0: Pixels, points1: Pixels, weight: Array, threshold: Array) -> Fundamental:
        maps = [_centring(points, weight > 0) for points in (points0, points1)]
        F, *found = ransac(models.FUNDAMENTAL, key, _points(maps, points0, points1, weight, threshold), samples)
        return Fundamental(unit(times(maps[1].T, times(F, maps[0])), 2), *found)

    return _for_each(one, key, matches, weights, threshold)


def _for_each(
    one: Callable[..., Any], key: PRNGKeyArray, matches: PaddedMatches, weights: Weights, threshold: Any, *Ks: Any
) -> Any:
    *batch, slots = shape = matches.valid.shape
    if not slots or {matches.keypoints0.shape, matches.keypoints1.shape} != {(*shape, 2)}:
        raise InputError(f"matches: expected keypoints of shape {(*shape, 2)}, and at least one slot")
    if any(jnp.shape(K)[-2:] != (3, 3) for K in Ks):
        raise InputError("K0 and K1 must be 3x3 matrices")
    points = [widen(x) for x in (matches.keypoints0, matches.keypoints1)]
    dtype = points[0].dtype
    weight = jnp.asarray(jnp.maximum(matches.confidence, 1e-6) if weights is None else weights, dtype)
    # Whatever the padding holds must reach no sum and no gradient.
    real = matches.valid & jnp.isfinite(weight) & (weight >= 0) & (jnp.abs(jnp.concatenate(points, -1)) < 1e8).all(-1)
    key = key if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.wrap_key_data(key)
    keys = key if key.shape else jax.random.split(key, math.prod(batch)).reshape(batch)
    arrays = [*(jnp.where(real[..., None], x, 0) for x in points), jnp.where(real, weight, 0)]
    arrays += [jnp.broadcast_to(jnp.asarray(threshold, dtype), batch)]
    arrays += [jnp.broadcast_to(jnp.asarray(K, dtype), (*batch, 3, 3)) for K in Ks]
    for _ in batch:
        one = jax.vmap(one)
    return over_batch(lambda _, x: one(*x), (), (keys, *arrays)) if batch else one(keys, *arrays)


def _centring(points: Pixels, real: Bool[Array, " n"]) -> Matrix:
    """To a mean of 0 and a deviation of 1. The optimum does not depend on it, so it has no derivative."""
    points, count = jax.lax.stop_gradient(points), jnp.maximum(real.sum(), 1)
    mean = points.sum(axis=0) / count
    scale = jax.lax.rsqrt(jnp.where(real[:, None], jnp.square(points - mean), 0).sum() / (2 * count) + 1)
    return jnp.array([[scale, 0, -scale * mean[0]], [0, scale, -scale * mean[1]], [0, 0, 1]], points.dtype)


def _points(maps: list[Matrix], points0: Pixels, points1: Pixels, weight: Array, threshold: Array) -> Points:
    x0, x1 = (
        times(M, jnp.pad(x.T, ((0, 1), (0, 0)), constant_values=1))
        for M, x in zip(maps, (points0, points1), strict=True)
    )
    units = 1 / (threshold * jnp.abs(jnp.stack([jnp.diag(M)[:2] for M in maps])))
    return Points(x0, x1, weight / (jax.lax.stop_gradient(weight.max()) + 1e-20), units)
