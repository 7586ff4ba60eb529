"""Dual softmax and mutual nearest neighbours in tiles of rows: no cells x cells matrix exists."""

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Bool, Float, Int

from eloftr_jax.ops.chunks import map_leading, selected_first
from eloftr_jax.ops.compiler import fence
from eloftr_jax.ops.precision import einsum, widen

TILE_ROWS = 256
_GROUPS = 16
# Added to the scores of padded cells. Finite, so that no gradient becomes NaN.
_EXCLUDED = -1e9


@struct.dataclass
class Scores:
    """The matrix S = scale * f0 f1^T, held as its factors and what one sweep over it found."""

    f0: Float[Array, "b n0 c"]
    f1: Float[Array, "b n1 c"]
    bias1: Float[Array, "b n1"]
    row_norm: Float[Array, "b n0"]  # log-sum-exp of each row, or its maximum without the softmax
    column_norm: Float[Array, "b n1"]  # log-sum-exp of each column, or zero
    best_row: Int[Array, "b n1"]  # the most confident entry of each column
    best_value: Float[Array, "b n1"]  # its log confidence, or its score
    scale: float = struct.field(pytree_node=False)
    softmax: bool = struct.field(pytree_node=False)

    def raw(self, rows: Int[Array, "b k"], columns: Int[Array, "b k"]) -> Float[Array, "b k"]:
        return self.scale * jnp.sum(widen(take(self.f0, rows)) * widen(take(self.f1, columns)), axis=-1)

    def at(self, rows: Int[Array, "b k"], columns: Int[Array, "b k"]) -> Float[Array, "b k"]:
        """The log of the dual softmax, or S itself without the softmax. Differentiable."""
        score = self.raw(rows, columns)
        if not self.softmax:
            return score
        return jnp.minimum((score - take(self.row_norm, rows)) + (score - take(self.column_norm, columns)), 0)

    def rows(self, rows: Int[Array, "b k"]) -> Float[Array, "b k n1"]:
        """Whole rows of the log of the dual softmax."""
        s = einsum("bic,bjc->bij", take(self.f0, rows), self.f1) * self.scale
        return 2 * s + (2 * self.bias1 - self.column_norm)[:, None] - take(self.row_norm, rows)[:, :, None]


def take(x: Array, index: Int[Array, "b k"]) -> Array:
    """x[b, index[b]] for each b."""
    return jax.vmap(lambda x, i: x.at[i].get(mode="clip"))(x, index)


def sweep(
    f0: Float[Array, "b n0 c"],
    f1: Float[Array, "b n1 c"],
    real0: Bool[Array, "b n0"],
    real1: Bool[Array, "b n1"],
    scale: float,
    softmax: bool,
) -> Scores:
    """Computes each tile of S once.

    A tile holds whole rows, so their softmax is complete within it. That is all that ranking a
    column's entries needs, because they share the column's normaliser.
    """
    (batch, n0, _), n1 = f0.shape, f1.shape[1]
    tiles = -(-n0 // TILE_ROWS)
    rows = -(-n0 // (tiles * _GROUPS)) * _GROUPS
    bias1 = jnp.where(real1, 0.0, _EXCLUDED).astype(widen(f1).dtype)

    def split(x: Array) -> Array:
        x = jnp.pad(x, [(0, 0), (0, tiles * rows - n0)] + [(0, 0)] * (x.ndim - 2))
        return jnp.moveaxis(x.reshape(batch, tiles, rows, *x.shape[2:]), 1, 0)

    @jax.checkpoint  # The backward pass recomputes the tile instead of keeping it.
    def visit(carry: tuple[Array, ...], tile: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        column_norm, best_row, best_value = carry
        f0_tile, real, first_row = tile
        s = einsum("bic,bjc->bij", f0_tile, f1) * scale
        s = fence((s + (jnp.where(real, 0.0, _EXCLUDED)[:, :, None] + bias1[:, None])).reshape(batch, _GROUPS, -1, n1))
        if softmax:
            row_norm = log_sum_exp(s, axis=3)
            column_norm = jnp.logaddexp(column_norm, _column_log_sum_exp(s))
            rank = fence(2 * s - row_norm[..., None])
        else:
            row_norm, rank = s.max(axis=3), s
        value, row = max_and_index(jax.lax.stop_gradient(rank))
        best_row = jnp.where(value > best_value, first_row + row, best_row)
        return (column_norm, best_row, jnp.maximum(value, best_value)), row_norm

    lowest = jnp.full_like(bias1, 4 * _EXCLUDED)
    start = (lowest if softmax else jnp.zeros_like(bias1), jnp.zeros_like(bias1, jnp.int32), lowest)
    (column_norm, best_row, best_value), row_norm = jax.lax.scan(
        visit, start, (split(f0), split(real0), rows * jnp.arange(tiles, dtype=jnp.int32))
    )
    row_norm = jnp.moveaxis(row_norm, 0, 1).reshape(batch, -1)[:, :n0]
    best_value = jnp.where(real1, best_value - jax.lax.stop_gradient(column_norm), -jnp.inf)
    return Scores(f0, f1, bias1, row_norm, column_norm, best_row, best_value, scale, softmax)


def mutual_best(scores: Scores, floor: Float[Array, ""]) -> tuple[Int[Array, "b n0"], Bool[Array, "b n0"]]:
    """For each row, a column, and whether that entry tops its row, its column and `floor`."""
    scores = jax.lax.stop_gradient(scores)
    (batch, n0), n1 = scores.row_norm.shape, scores.f1.shape[1]

    # Each row takes the best of the columns that chose it. Scatters are flat, since ONNX has no batched one.
    first = n0 * jnp.arange(batch)[:, None]
    chosen = (first + scores.best_row).ravel()
    value = (
        jnp.full(batch * n0, -jnp.inf, scores.best_value.dtype)
        .at[chosen]
        .max(scores.best_value.ravel())
        .reshape(batch, n0)
    )
    winners = jnp.where(scores.best_value == take(value, scores.best_row), jnp.arange(n1), n1)
    column = jnp.full(batch * n0, n1 - 1).at[chosen].min(winners.ravel()).reshape(batch, n0)
    found = value > floor
    if not scores.softmax:
        return column, found & (value >= scores.row_norm)

    # A rival in the row cannot exceed the share of the row's softmax that this entry leaves over,
    # so only weak entries need their row computed again.
    row_share = jnp.exp((value + take(scores.column_norm, column) - scores.row_norm) / 2)
    doubtful = found & (jnp.exp(value) < 1.01 - row_share)
    order = selected_first(doubtful)

    def strongest_rival(slots: Int[Array, " k"]) -> Float[Array, "b k"]:
        rows = order[:, slots]
        return jnp.where(jnp.arange(n1) == take(column, rows)[:, :, None], -jnp.inf, scores.rows(rows)).max(axis=2)

    rival = map_leading(strongest_rival, doubtful.sum(axis=1).max(), n0, min(TILE_ROWS // 2, -(-n0 // 2)))
    rival = jnp.zeros(batch * n0, rival.dtype).at[(first + order).ravel()].set(rival.ravel()).reshape(batch, n0)
    return column, found & ~(doubtful & (rival > value))


def best_of_rows(scores: Scores, k: int) -> Int[Array, "b n0 k"]:
    """The columns of each row's `k` most confident entries."""
    scores = jax.lax.stop_gradient(scores)
    batch, n0, _ = scores.f0.shape

    def best(rows: Int[Array, " t"]) -> Int[Array, "b t k"]:
        return jax.lax.top_k(scores.rows(jnp.broadcast_to(rows, (batch, len(rows)))), k)[1]

    return map_leading(best, jnp.array(n0), n0, TILE_ROWS)


def log_sum_exp(x: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
    """For finite `x`, without the library version's guards against infinities."""
    peak = jax.lax.stop_gradient(x.max(axis=axis, keepdims=True))
    return jnp.log(jnp.exp(x - peak).sum(axis=axis)) + peak.squeeze(axis)


def _column_log_sum_exp(s: Float[Array, "b groups rows n1"]) -> Float[Array, "b n1"]:
    """In two steps: on a CPU, one reduction down long rows is four times as slow."""
    peak = jax.lax.stop_gradient(fence(s.max(axis=2)).max(axis=1))
    first, *others = jnp.unstack(jnp.exp(s - peak[:, None, None]), axis=1)
    return jnp.log(fence(sum(others, first)).sum(axis=1)) + peak


def max_and_index(x: Float[Array, "b groups n *m"]) -> tuple[Float[Array, "b *m"], Int[Array, "b *m"]]:
    """The maximum over axes 1 and 2, and its first flat index.

    A plain maximum vectorises and argmax does not, so this finds the best group first.
    """
    peaks = x.max(axis=2)
    group = peaks.argmax(axis=1)
    within = jnp.take_along_axis(x, group[:, None, None], axis=1, mode="clip")[:, 0].argmax(axis=1)
    return peaks.max(axis=1), (group * x.shape[2] + within).astype(jnp.int32)
