"""True correspondences from depth and pose or from flow, for one pair, in float32 and with static shapes."""

import inspect
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from eloftr_jax.data.pair import Pair, View
from eloftr_jax.model.config import CELL
from eloftr_jax.model.refine import cell_points, pixel_offsets
from eloftr_jax.ops.precision import einsum
from eloftr_jax.ops.windows import WIDE

F = TypeVar("F", bound=Callable[..., Any])

_DEPTH_TOLERANCE = 0.2
# Neighbouring depths further apart than this ratio lie across an edge, and are not blended.
_SMOOTH = 1.05
# The same for flows, in pixels; and how near to its start the way there and back must end.
_SMOOTH_FLOW, _ROUND_TRIP = 4.0, 2.0


class Warp(NamedTuple):
    """Where points land in the other image."""

    points: Float[Array, "*n 2"]  # far out of view where unknown or behind the camera
    known: Bool[Array, "*n"]  # the source has depth, and the pose is finite
    visible: Bool[Array, "*n"]  # and the target sees the point: in view, at about its own depth


class Truth(NamedTuple):
    """For each cell or pixel of image 0, the nearest one in image 1."""

    index1: Int[Array, "*n"]
    residual: Float[Array, "*n 2"]  # what rounding left over, in [-0.5, 0.5]
    valid: Bool[Array, "*n"]


def depth_at(view: View, points: Float[Array, "*n 2"]) -> Float[Array, "*n"]:
    """Inverse depth is blended on smooth surfaces, which is exact on planes; elsewhere the nearest is taken."""
    depths, weights, nearest, in_view = _around(view.depth, view, points)
    smooth = depths.max(axis=0) < _SMOOTH * depths.min(axis=0)
    blended = 1 / (weights / jnp.where(smooth, depths, 1)).sum(axis=0)
    return jnp.where(in_view, jnp.where(smooth, blended, nearest), 0)


def _flow_at(view: View, points: Float[Array, "*n 2"]) -> Float[Array, "*n 2"]:
    flows, weights, nearest, in_view = _around(view.flow, view, points)
    smooth = (jnp.abs(flows - nearest) < _SMOOTH_FLOW).all(axis=(0, -1))
    blended = jnp.where(smooth[..., None], (weights[..., None] * flows).sum(axis=0), nearest)
    return jnp.where(in_view[..., None], blended, jnp.nan)


def _around(values: Any, view: View, points: Float[Array, "*n 2"]) -> tuple[Array, Array, Array, Array]:
    """The values of the four pixels around each point, their weights, the nearest value, and whether it is in view."""
    last = jnp.asarray(view.size)[::-1] - 1

    def read(pixel: Float[Array, "*n 2"]) -> Array:
        x, y = jnp.unstack(jnp.clip(pixel, 0, last).astype(jnp.int32), axis=-1)
        return jnp.asarray(values)[y, x]

    corner = jnp.floor(points)
    steps = [jnp.array([x, y]) for y in (0, 1) for x in (0, 1)]
    weights = jnp.stack([(1 - jnp.abs(points - corner - step)).prod(axis=-1) for step in steps])
    in_view = ((points >= -0.5) & (points < last + 0.5)).all(axis=-1)
    return jnp.stack([read(corner + step) for step in steps]), weights, read(jnp.floor(points + 0.5)), in_view


def _inverse(M: Float[Array, "3 3"]) -> Float[Array, "3 3"]:
    """By cross products: no solver call, and no product that an accelerator would round."""
    adjugate = jnp.cross(jnp.roll(M, -1, axis=0), jnp.roll(M, -2, axis=0))
    return adjugate.T / (M[0] * adjugate[0]).sum()


def _apply(M: Float[Array, "3 3"], x: Float[Array, "*n 3"]) -> Float[Array, "*n 3"]:
    return einsum("ij,...j->...i", M, x)


def _batched(function: F) -> F:
    """Lets a function of one pair take a batch, whose other arrays then have that axis too."""

    @wraps(function)
    def either(pair: Pair, *args: Any, **keywords: Any) -> Any:
        if jnp.ndim(pair.T_0to1) == 2:
            return function(pair, *args, **keywords)
        given = inspect.signature(function).bind(pair, *args, **keywords).arguments
        flags = {name: given.pop(name) for name in list(given) if isinstance(given[name], bool)}
        return jax.vmap(partial(function, **flags))(**given)

    return cast(F, either)


@_batched
def warp(pair: Pair, points: Float[Array, "*n 2"], backward: bool = False) -> Warp:
    """Takes (x, y) of image 0 to image 1 by the pair's truth, or the other way.

    With a batch, points are (b, ..., 2).
    """
    source, target = (pair.view1, pair.view0) if backward else (pair.view0, pair.view1)
    T, K_source, K_target = jnp.asarray(pair.T_0to1), jnp.asarray(source.K), jnp.asarray(target.K)
    depth = depth_at(source, points)
    xyz = _apply(_inverse(K_source), jnp.concatenate([points, jnp.ones_like(points[..., :1])], -1)) * depth[..., None]
    xyz = _apply(_inverse(T[:3, :3]), xyz - T[:3, 3]) if backward else _apply(T[:3, :3], xyz) + T[:3, 3]
    projected = _apply(K_target, xyz)
    z = projected[..., 2]
    known = (depth > 0) & jnp.isfinite(projected).all(axis=-1)
    moved = jnp.where((known & (z > 0))[..., None], jnp.clip(projected[..., :2] / z[..., None], -1e5, 1e5), -1e5)
    seen = depth_at(target, moved)
    by_depth = Warp(moved, known, known & (jnp.abs(z - seen) < _DEPTH_TOLERANCE * seen))
    if source.flow is None:
        return by_depth
    moved = points + _flow_at(source, points)
    known, moved = jnp.isfinite(moved).all(axis=-1), jnp.clip(jnp.nan_to_num(moved, nan=-1e5), -1e5, 1e5)
    returns = (jnp.abs(moved + _flow_at(target, moved) - points) < _ROUND_TRIP).all(axis=-1)
    return jax.tree.map(partial(jnp.where, jnp.isfinite(T).all()), by_depth, Warp(moved, known, known & returns))


def has_pose(pair: Pair) -> Bool[Array, "*b"]:
    """As opposed to a homography, a flow, or a camera that only turned. It takes a batch too."""
    T = jnp.asarray(pair.T_0to1)
    rigid = jnp.abs(einsum("...ki,...kj->...ij", T[..., :3, :3], T[..., :3, :3]) - jnp.eye(3)).max(axis=(-2, -1)) < 0.02
    return rigid & (jnp.abs(T[..., :3, 3]).max(axis=-1) > 1e-9) & jnp.isfinite(T).all(axis=(-2, -1))


def _round_to_grid(position: Float[Array, "*n 2"], limit: Array | int, columns: int) -> Truth:
    nearest = jnp.floor(position + 0.5)
    valid = ((nearest >= 0) & (nearest < limit)).all(axis=-1)
    x, y = jnp.unstack(nearest.astype(jnp.int32), axis=-1)
    return Truth(jnp.where(valid, y * columns + x, 0), jnp.where(valid[..., None], position - nearest, 0), valid)


def _all_cells(view: View) -> Float[Array, "n 2"]:
    height, width = view.depth.shape
    return cell_points(jnp.arange(height * width // CELL**2), width // CELL)


@_batched
def coarse_truth(pair: Pair) -> Truth:
    """For each cell of image 0, the cell that it warps to, if that warps back to it. It takes a batch too."""

    def one_way(source: View, target: View, backward: bool) -> Truth:
        moved = warp(pair, _all_cells(source), backward).points
        return _round_to_grid(moved / CELL, jnp.asarray(target.size)[::-1] // CELL, target.depth.shape[1] // CELL)

    there, back = one_way(pair.view0, pair.view1, False), one_way(pair.view1, pair.view0, True)
    returns = back.valid[there.index1] & (back.index1[there.index1] == jnp.arange(len(there.index1)))
    return there._replace(valid=there.valid & returns)


def soft_coarse_truth(pair: Pair, backward: bool) -> tuple[Int[Array, "n 4"], Float[Array, "n 4"], Bool[Array, " n"]]:
    """For each cell of one image: the four cells around it in the other, their shares, and whether it is seen."""
    source, target = (pair.view1, pair.view0) if backward else (pair.view0, pair.view1)
    moved = warp(pair, _all_cells(source), backward)
    position = moved.points[:, None] / CELL
    corners = jnp.floor(position) + jnp.array([[0, 0], [1, 0], [0, 1], [1, 1]])
    cells = _round_to_grid(corners, jnp.asarray(target.size)[::-1] // CELL, target.depth.shape[1] // CELL)
    return cells.index1, shares(corners - position, cells.valid), moved.visible & cells.valid.any(axis=1)


def shares(offsets: Float[Array, "*n k axes"], allowed: Bool[Array, "..."] | bool = True) -> Float[Array, "*n k"]:
    """Squared bilinear weights of grid points at these offsets from the truth. They add up to 1."""
    weight = jnp.square(jnp.maximum(1 - jnp.abs(offsets), 0).prod(axis=-1)) * allowed
    return weight / (weight.sum(axis=-1, keepdims=True) + 1e-12)


def fine_positions(pair: Pair, cell0: Int[Array, " m"], cell1: Int[Array, " m"]) -> Warp:
    """Where each of the 64 pixels of `cell0` lands, from the first pixel of `cell1`: (m, 64)."""
    moved = warp(pair, _all_cells(pair.view0)[cell0, None] + pixel_offsets(jnp.arange(CELL**2)))
    return moved._replace(points=moved.points - (_all_cells(pair.view1)[cell1, None] + pixel_offsets(jnp.array(0))))


@_batched
def fine_truth(pair: Pair, cell0: Int[Array, " m"], cell1: Int[Array, " m"]) -> Truth:
    """For each of the 64 pixels of `cell0`, the one of `cell1` that it lands on: (m, 64). It takes a batch too."""
    moved = fine_positions(pair, cell0, cell1)
    truth = _round_to_grid(moved.points, CELL, CELL)
    return truth._replace(valid=truth.valid & moved.visible)


def ruled_out(pair: Pair, cell1: Int[Array, " n0"]) -> Bool[Array, " n0"]:
    """Which cells of image 0 surely do not show their `cell1`: both ways, they miss by over 1.5 cells."""
    points0, points1 = _all_cells(pair.view0), _all_cells(pair.view1)[cell1]
    there, back = warp(pair, points0), warp(pair, points1, backward=True)
    miss = jnp.minimum(jnp.abs(there.points - points1).max(axis=-1), jnp.abs(back.points - points0).max(axis=-1))
    return there.known & (miss > 1.5 * CELL)


def steps_around(pixel: Int[Array, "*n"]) -> tuple[Int[Array, "*n 100"], Int[Array, "*n 100"]]:
    """The (x, y) of each pixel of the 10x10 window, from the corner of the 3x3 around a pixel of the inner 8x8."""
    row, column = jnp.divmod(jnp.arange(WIDE**2), WIDE)
    return column - (pixel % CELL)[..., None], row - (pixel // CELL)[..., None]
