"""Padded matches to a pose, a homography or a fundamental matrix.

Matches are `PaddedMatches`, `Matches`, or (points0, points1). They may have any leading axes, and `key` is one key or
one for each pair. Thresholds are in pixels. The final fit weighs each match by `weights`, or else by its confidence,
and has derivatives with respect to those and to the points.
"""

import inspect
import math
from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from eloftr_jax.errors import InputError
from eloftr_jax.geometry import models
from eloftr_jax.geometry.algebra import Matrix, inverse, times, unit
from eloftr_jax.geometry.degenerate import as_turn, off_plane_guesses
from eloftr_jax.geometry.inputs import as_array, as_padded
from eloftr_jax.geometry.models import Points
from eloftr_jax.geometry.ransac import inliers_of, ransac
from eloftr_jax.geometry.refit import with_derivative
from eloftr_jax.geometry.support import distinct, is_supported
from eloftr_jax.model.matching import PaddedMatches
from eloftr_jax.ops.precision import widen
from eloftr_jax.ops.sharding import over_batch

F = TypeVar("F", bound=Callable[..., Any])
Weights = Float[ArrayLike, "*b n"] | None
Pixels = Float[Array, "n 2"]


class RelativePose(NamedTuple):
    """A point X of camera 0 is R X + t in camera 1. If not `valid`, R is the identity and t the x axis."""

    R: Float[Array, "*b 3 3"]
    t: Float[Array, "*b 3"]  # of length 1; or zero, if the camera stood still or only turned
    inliers: Bool[Array, "*b n"]
    valid: Bool[Array, "*b"]


class Homography(NamedTuple):
    """What `homography` returns."""

    H: Float[Array, "*b 3 3"]  # from image 0 to image 1; the identity if not `valid`
    inliers: Bool[Array, "*b n"]
    valid: Bool[Array, "*b"]


class Fundamental(NamedTuple):
    """What `fundamental` returns."""

    F: Float[Array, "*b 3 3"]  # of norm 1, with x1' F x0 = 0
    inliers: Bool[Array, "*b n"]
    valid: Bool[Array, "*b"]


def _estimator(function: F) -> F:
    """Jitted, and for matches and arrays in any form."""
    jitted, signature = jax.jit(function, static_argnames="samples"), inspect.signature(function)

    @wraps(function)
    def estimate(*args: Any, **keywords: Any) -> Any:
        given = signature.bind(*args, **keywords).arguments
        matches, count = as_padded(given.pop("matches"))
        arrays = {name: x if name == "samples" else as_array(x) for name, x in given.items()}
        spare, weights = matches.valid.shape[-1] - count, arrays.get("weights")
        if spare and weights is not None and weights.ndim:
            arrays["weights"] = jnp.pad(weights, [(0, 0)] * (weights.ndim - 1) + [(0, spare)])
        found = jitted(matches=matches, **arrays)
        return found._replace(inliers=found.inliers[..., :count]) if spare else found

    return cast(F, estimate)


@_estimator
def relative_pose(
    key: PRNGKeyArray,
    matches: Any,
    K0: Float[ArrayLike, "*b 3 3"],
    K1: Float[ArrayLike, "*b 3 3"],
    threshold: Float[ArrayLike, "*b"] = 1.0,
    *,
    weights: Weights = None,
    samples: int = 4096,
) -> RelativePose:
    """`threshold` is on the Sampson distance.

    One K may serve the whole batch. A K that is no camera matrix, such as a transposed one, gives `valid=False`.
    """

    def one(key: PRNGKeyArray, points0: Pixels, points1: Pixels, weight: Array, threshold: Array, *Ks: Matrix) -> Any:
        sound = _is_camera(Ks[0]) & _is_camera(Ks[1])
        maps = [inverse(jnp.where(sound, K, jnp.eye(3, dtype=K.dtype))) for K in Ks]
        given, once, still = _points(maps, points0, points1, weight * sound, threshold)
        best = ransac(models.POSE, key, still, samples)
        turn, moved = as_turn(best, still, inliers_of(models.POSE, best, still))
        (R, t), inliers, valid = _judged(models.POSE, best, given, once, moved)
        # Its error has two components, and the noise of both images.
        loose = (x._replace(units=x.units / 2) for x in (given, once))
        turn, turned_inliers, turned = _judged(models.TURN, turn, next(loose), next(loose), ~moved)
        return RelativePose(jnp.where(turned, turn, R), t * ~turned, inliers | turned_inliers, valid | turned)

    return _for_each(one, key, matches, weights, threshold, K0, K1)


@_estimator
def homography(
    key: PRNGKeyArray,
    matches: Any,
    threshold: Float[ArrayLike, "*b"] = 3.0,
    *,
    weights: Weights = None,
    samples: int = 2048,
) -> Homography:
    """`threshold` is on the distance in image 1."""

    def one(key: PRNGKeyArray, points0: Pixels, points1: Pixels, weight: Array, threshold: Array) -> Homography:
        maps = [_centring(points, weight > 0) for points in (points0, points1)]
        given, once, still = _points(maps, points0, points1, weight, threshold)
        H, inliers, valid = _judged(models.HOMOGRAPHY, ransac(models.HOMOGRAPHY, key, still, samples), given, once)
        H = times(inverse(maps[1]), times(H, maps[0]))
        H = jnp.where(valid, H / jnp.where(jnp.abs(H[2, 2]) > 1e-8, H[2, 2], 1), jnp.eye(3, dtype=H.dtype))
        return Homography(H, inliers, valid)

    return _for_each(one, key, matches, weights, threshold)


@_estimator
def fundamental(
    key: PRNGKeyArray,
    matches: Any,
    threshold: Float[ArrayLike, "*b"] = 1.0,
    *,
    weights: Weights = None,
    samples: int = 8192,
) -> Fundamental:
    """`threshold` is on the Sampson distance. A plane fits many matrices, and gets one of them."""

    def one(key: PRNGKeyArray, points0: Pixels, points1: Pixels, weight: Array, threshold: Array) -> Fundamental:
        maps = [_centring(points, weight > 0) for points in (points0, points1)]
        given, once, still = _points(maps, points0, points1, weight, threshold)
        best = ransac(
            models.FUNDAMENTAL, key, still, samples, off_plane_guesses(jax.random.fold_in(key, 1), still, samples)
        )
        F, *found = _judged(models.FUNDAMENTAL, best, given, once)
        return Fundamental(unit(times(maps[1].T, times(F, maps[0])), 2), *found)

    return _for_each(one, key, matches, weights, threshold)


def _judged(
    model: models.Model, state: Any, given: Points, once: Points, wanted: Any = True
) -> tuple[Any, Array, Array]:
    """The state with its derivative, its inliers, and whether they support it. If not, the state is the neutral one."""
    given, still = jax.lax.stop_gradient((given, once))
    inliers = inliers_of(model, state, given)
    valid = is_supported(model, model.matrix(state), still, inliers & (still.weight > 0)) & wanted
    state = jax.tree.map(lambda x, neutral: jnp.where(valid, x, neutral.astype(x.dtype)), state, model.neutral())
    return with_derivative(model, state, once, valid), inliers & valid, valid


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
    key = jax.random.key(key) if jnp.ndim(key) == 0 and jnp.issubdtype(key.dtype, jnp.integer) else key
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


def _points(
    maps: list[Matrix], points0: Pixels, points1: Pixels, weight: Array, threshold: Array
) -> tuple[Points, ...]:
    """All matches; those that count, with each point once; and those without a derivative."""
    x0, x1 = (
        times(M, jnp.pad(x.T, ((0, 1), (0, 0)), constant_values=1))
        for M, x in zip(maps, (points0, points1), strict=True)
    )
    units = 1 / (threshold * jnp.abs(jnp.stack([jnp.diag(M)[:2] for M in maps])))
    given = Points(x0, x1, weight / (jax.lax.stop_gradient(weight.max()) + 1e-20), units)
    once = given._replace(weight=given.weight * distinct(jax.lax.stop_gradient(given)))
    return given, once, jax.lax.stop_gradient(once)


def _is_camera(K: Matrix) -> Bool[Array, ""]:
    zeros = jnp.stack([K[1, 0] / K[1, 1], K[2, 0], K[2, 1], K[2, 2] - 1])
    return jnp.isfinite(inverse(K)).all() & (K[0, 0] > 0) & (K[1, 1] > 0) & (jnp.abs(zeros) < 1e-5).all()
