"""What RANSAC needs to know of each geometry. A state is a pytree, and a step moves it along its degrees of freedom."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eloftr_jax.geometry import algebra, solvers
from eloftr_jax.geometry.algebra import TINY, Matrix, Vector, cofactors, combine, cross, skew_times, times, unit


class Points(NamedTuple):
    """Matches in coordinates of about unit size."""

    x0: Float[Array, "3 n"]
    x1: Float[Array, "3 n"]
    weight: Float[Array, " n"]  # 0 for padding
    # For each image, the size of one unit along x and y, in thresholds.
    units: Float[Array, "2 2"]


class Model(NamedTuple):
    sample: int
    fewest: int  # inliers that leave no choice
    on_line: bool  # whether it puts a match on a line, rather than at a point
    freedom: int
    solve: Callable[[Array, Array], Array]
    # Of matrices (3, 3, ...) that broadcast against the matches: (components, ..., n), in thresholds.
    residuals: Callable[[Matrix, Points], Array]
    start: Callable[[Matrix, Points], Any]
    # The function that takes a step from this state.
    mover: Callable[[Any], Callable[[Array], Any]]
    neutral: Callable[[], Any]
    matrix: Callable[[Any], Matrix] = lambda state: state
    possible: Callable[[Any, Points], Any] = lambda state, points: True


@jax.jit
def sampson(M: Matrix, points: Points) -> Float[Array, "1 ... n"]:
    lines1 = [combine(M[i], points.x0) for i in range(3)]
    lines0 = [combine(M[:, i], points.x1) for i in range(2)]
    slopes = (line[i] / units[i] for line, units in zip((lines0, lines1), points.units, strict=True) for i in (0, 1))
    miss = lines1[0] * points.x1[0] + lines1[1] * points.x1[1] + lines1[2]
    return (miss * jax.lax.rsqrt(sum(map(jnp.square, slopes)) + TINY))[None]


@jax.jit
def transfer(M: Matrix, points: Points) -> Float[Array, "2 ... n"]:
    x, y, z = (combine(M[i], points.x0) for i in range(3))
    z = jnp.where(jnp.abs(z) < 1e-6, 1e-6, z)
    return jnp.stack([(moved / z - points.x1[i]) * points.units[1, i] for i, moved in enumerate((x, y))])


def _homography_mover(H: Matrix) -> Callable[[Array], Matrix]:
    basis = algebra.null_space(H.reshape(1, 9))
    return lambda step: unit(H + combine(step, basis).reshape(3, 3), 2)


def _fundamental_mover(F: Matrix) -> Callable[[Array], Matrix]:
    basis = algebra.null_space(jnp.stack([F, cofactors(F)]).reshape(2, 9))

    def moved(step: Array) -> Matrix:
        M = F + combine(step, basis).reshape(3, 3)
        for _ in range(2):  # Newton's method takes the determinant back to zero.
            slope = cofactors(M)
            M -= slope * combine(M[0], slope[0]) / (jnp.square(slope).sum() + 1e-12)
        return unit(M, 2)

    return moved


def _pose_of(E: Matrix, points: Points) -> tuple[Matrix, Vector]:
    """Of the four that it stands for (Horn 1990), the one that has most inliers before both cameras."""
    E = 2**0.5 * unit(E, 2)
    t = algebra.kernel(E.T)
    turns = jnp.stack([cofactors(E) + sign * skew_times(t, E) for sign in (1, -1)])
    for _ in range(2):  # A minimal solver's matrix is not quite essential.
        turns = jax.vmap(lambda R: 1.5 * R - 0.5 * times(times(R, R.T), R))(turns)
    poses = jnp.repeat(turns, 2, axis=0), jnp.stack([t, -t, t, -t])
    near = (points.weight > 0) & (jnp.abs(sampson(E, points)[0]) < 2)
    best = (jax.vmap(_in_front, (0, None))(poses, points) & near).sum(axis=1).argmax()
    return poses[0][best], poses[1][best]


@jax.jit
def _in_front(pose: tuple[Matrix, Vector], points: Points) -> Bool[Array, " n"]:
    """A point whose rays are parallel within the threshold may lie at infinity, and passes."""
    ray0, ray1, t = unit(times(pose[0], points.x0)), unit(points.x1), pose[1][:, None]
    normal = cross(ray0, ray1)
    before = (combine(normal, cross(ray1, t)) > 0) & (combine(normal, cross(ray0, t)) > 0)
    return before | ((combine(normal, normal) * points.units.min() ** 2 < 1) & (combine(ray0, ray1) > 0))


def _pose_mover(pose: tuple[Matrix, Vector]) -> Callable[[Array], tuple[Matrix, Vector]]:
    R, t = pose
    across = unit(cross(t, jax.nn.one_hot(jnp.abs(t).argmin(), 3, dtype=t.dtype)))

    def moved(step: Array) -> tuple[Matrix, Vector]:
        half = step[:3] / 2  # Cayley's form of a turn needs no sine.
        once = skew_times(half, R)
        turned = R + 2 * (once + skew_times(half, once)) / (1 + combine(half, half))
        return turned, unit(t + step[3] * across + step[4] * cross(t, across))

    return moved


def _turn_mover(R: Matrix) -> Callable[[Array], Matrix]:
    return lambda step: _pose_mover((R, _level()[1].astype(R.dtype)))(jnp.pad(step, (0, 2)))[0]


def _level() -> tuple[Matrix, Vector]:
    return jnp.eye(3), jnp.array([1.0, 0, 0])


def _essential(pose: tuple[Matrix, Vector]) -> Matrix:
    return skew_times(pose[1], pose[0])


def _as_it_is(M: Matrix, _: Points) -> Matrix:
    return M


POSE = Model(5, 6, True, 5, solvers.five_point, sampson, _pose_of, _pose_mover, _level, _essential, _in_front)
HOMOGRAPHY = Model(4, 4, False, 8, solvers.four_point, transfer, _as_it_is, _homography_mover, lambda: jnp.eye(3))
FUNDAMENTAL = Model(
    7, 8, True, 7, solvers.seven_point, sampson, _as_it_is, _fundamental_mover, lambda: _essential(_level())
)
# Of a camera that has not moved. It is only ever refitted from a pose, so nothing calls its solver.
TURN = HOMOGRAPHY._replace(sample=2, fewest=3, freedom=3, mover=_turn_mover)
