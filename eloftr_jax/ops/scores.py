"""Dual softmax and mutual nearest neighbours in tiles of rows, so that no cells x cells matrix need exist."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Bool, Float, Int

from eloftr_jax.ops import target
from eloftr_jax.ops.chunks import map_chunks, take
from eloftr_jax.ops.cpu import calls
from eloftr_jax.ops.cpu.route import routed
from eloftr_jax.ops.gpu import mosaic, online
from eloftr_jax.ops.precision import compare, widen

# Scores at once, over the batch. A pair at 640x480 is one tile.
TILE = 24_000_000
# The same for matching on a GPU, where a second tile means a second product. A pair at 1152x1152 is one, of 1.7 GB.
GPU_TILE = 432_000_000
# Training has no room for those.
in_small_tiles = jax.make_user_context(default_value=False)
# The score of a padded cell. Finite, so that no gradient becomes NaN.
_EXCLUDED = -1e9


@struct.dataclass
class Scores:
    """The matrix S = scale * f0 f1^T, held as its factors and what `sweep` found. Padded cells hold zeros."""

    f0: Float[Array, "b n0 c"]
    f1: Float[Array, "b n1 c"]
    real1: Bool[Array, "b n1"]
    row_norm: Float[Array, "b n0"]  # log-sum-exp of each row, or its maximum without the softmax
    column_norm: Float[Array, "b n1"]  # log-sum-exp of each column, or zero
    best_row: Int[Array, "b n1"]  # the most confident entry of each column
    # The column of an entry that tops its row, and if `mutual` its column and the floor; or -1.
    partner: Int[Array, "b n0"]
    scale: float = struct.field(pytree_node=False)
    softmax: bool = struct.field(pytree_node=False)

    def raw(self, rows: Int[Array, "b k"] | None, columns: Int[Array, "b k"]) -> Float[Array, "b k"]:
        """`rows` of None is each in turn."""
        f0 = self.f0 if rows is None else take(self.f0, rows)
        return self.scale * compare("bkc,bkc->bk", f0, take(self.f1, columns))

    def at(self, rows: Int[Array, "b k"] | None, columns: Int[Array, "b k"]) -> Float[Array, "b k"]:
        """The log of the dual softmax, or S itself without the softmax. Differentiable."""
        raw = self.raw(rows, columns)
        if not self.softmax:
            return raw
        row_norm = self.row_norm if rows is None else take(self.row_norm, rows)
        return jnp.minimum((raw - row_norm) + (raw - take(self.column_norm, columns)), 0)

    def transposed(self) -> "Scores":
        """For a dual softmax whose partners need not be mutual."""
        best = jnp.maximum(self.partner, 0), jnp.where(self.real1, self.best_row, -1)
        return Scores(
            self.f1, self.f0, self.partner >= 0, self.column_norm, self.row_norm, *best, self.scale, self.softmax
        )


Found = tuple[Float[Array, "b n0"], Float[Array, "b n1"], Int[Array, "b n1"], Int[Array, "b n0"]]


def score(
    f0: Float[Array, "b n0 c"],
    f1: Float[Array, "b n1 c"],
    real0: Bool[Array, "b n0"],
    real1: Bool[Array, "b n1"],
    floor: Float[Array, ""],
    scale: float,
    softmax: bool,
    mutual: bool = True,
) -> Scores:
    frozen = jax.lax.stop_gradient((f0, f1, real0, real1, floor.astype(widen(f0).dtype)))
    row_norm, column_norm, best_row, partner = sweep(*frozen, scale=scale, softmax=softmax, mutual=mutual)
    if softmax:
        row_norm, column_norm = _norms(scale, f0, f1, real0, real1, row_norm, column_norm)
    return Scores(f0, f1, real1, row_norm, column_norm, best_row, partner, scale, softmax)


@routed(calls.sweep)
def sweep(
    f0: Float[Array, "b n0 c"],
    f1: Float[Array, "b n1 c"],
    real0: Bool[Array, "b n0"],
    real1: Bool[Array, "b n1"],
    floor: Float[Array, ""],
    *,
    scale: float,
    softmax: bool,
    mutual: bool,
) -> Found:
    """The last four arrays of `Scores`. The product is cheap, so each pass computes it again."""
    plain = _in_few_passes if softmax and target.platform() == "gpu" else _in_tiles
    in_tiles, fused = (partial(f, scale=scale, softmax=softmax) for f in (plain, _in_registers))
    arrays = f0, f1, real0, real1
    found = mosaic.unless_mapped(fused, in_tiles, *arrays) if mosaic.suits(f0) else in_tiles(*arrays)
    row_norm, column_norm, value, column, best_row = found
    best_row, kept = jnp.where(real1, best_row, 0), real0 & (value > _EXCLUDED / 2)
    if mutual:
        kept &= (take(best_row, column) == jnp.arange(f0.shape[1], dtype=jnp.int32)) & (value > floor)
    return row_norm if softmax else jnp.where(real0, value, 0), column_norm, best_row, jnp.where(kept, column, -1)


def _in_registers(f0: Array, f1: Array, real0: Array, real1: Array, scale: float, softmax: bool) -> tuple[Array, ...]:
    """`_in_tiles` in our Mosaic kernel. A column of the matrix is a row of its transpose."""
    from eloftr_jax.ops.gpu.rows import reduce_rows

    def both_ways(offsets: list[Array], scale: float, best: bool) -> list[Any]:
        bias0, bias1 = (jnp.where(real, -x, _EXCLUDED) for real, x in zip((real0, real1), offsets, strict=True))
        if f0.shape != f1.shape:
            return [reduce_rows(f0, f1, bias1, scale, best), reduce_rows(f1, f0, bias0, scale, best)]
        # One direction alone would leave half of a GPU idle.
        a, b, bias = (jnp.concatenate(parts) for parts in ((f0, f1), (f1, f0), (bias1, bias0)))
        return list(zip(*(jnp.split(x, 2) for x in reduce_rows(a, b, bias, scale, best)), strict=True))

    norms = [jnp.zeros(real.shape, jnp.float32) for real in (real0, real1)]
    if softmax:
        sums = zip((real0, real1), both_ways(norms, scale, best=False), strict=True)
        norms = [jnp.where(real, peak + jnp.log(total), 0) for real, (peak, total) in sums]
    (value, column), (_, row) = both_ways(norms, scale * (1 + softmax), best=True)
    return *norms, value - norms[0], column.astype(jnp.int32), row.astype(jnp.int32)


def _in_few_passes(f0: Array, f1: Array, real0: Array, real1: Array, scale: float, softmax: bool) -> tuple[Array, ...]:
    """`_in_tiles` for a GPU, which stores the scores and pays for every reading. Each reduction reads them once."""
    number = jnp.broadcast_to(jnp.arange(f0.shape[1], dtype=jnp.int32), real0.shape)
    most = TILE if in_small_tiles.value else GPU_TILE

    def tile(f0: Array, real0: Array) -> Array:
        return jnp.where(real0[:, :, None] & real1[:, None], scale * compare("bic,bjc->bij", f0, f1), _EXCLUDED)

    def find_norms(f0: Array, real0: Array, number: Array) -> Any:
        row_norm = jnp.where(real0, online.log_sum_exp(s := tile(f0, real0), 2), 0)
        # A column's own norm does not change which of its entries is best.
        peak, row = online.best(2 * s - row_norm[:, :, None], 1)
        return row_norm, (online.log_sum_exp(s, 1), peak, row + number[:, :1])

    row_norm, (parts, peaks, rows) = _over_tiles(find_norms, f1, f0, real0, number, most=most)
    column_norm = jnp.where(real1, log_sum_exp(parts, 0), 0)

    def find_best(f0: Array, real0: Array) -> Any:
        # With one tile there is no loop, and the compiler keeps the scores from above.
        return online.best(2 * tile(f0, real0) - column_norm[:, None], 2), ()

    (value, column), _ = _over_tiles(find_best, f1, f0, real0, most=most)
    best_row = jnp.where(peaks == peaks.max(axis=0), rows, f0.shape[1]).min(axis=0)
    return row_norm, column_norm, value - row_norm, column, best_row


def _in_tiles(f0: Array, f1: Array, real0: Array, real1: Array, scale: float, softmax: bool) -> tuple[Array, ...]:
    """The norms of rows and columns, each row's best value and its column, and each column's best row."""
    n0 = f0.shape[1]
    row_norm, column_norm = (jnp.zeros(real.shape, widen(f0).dtype) for real in (real0, real1))

    def find_norms(f0: Array, real0: Array) -> Any:
        tile = partial(_tile, f0, f1, real0, real1, scale)
        return log_sum_exp(tile(0), 2, again=tile(1)), log_sum_exp(tile(2), 1, again=tile(3))

    if softmax:
        row_norm, parts = _over_tiles(find_norms, f1, f0, real0)
        row_norm, column_norm = jnp.where(real0, row_norm, 0), jnp.where(real1, log_sum_exp(parts, 0), 0)

    def find_best(f0: Array, real0: Array, row_norm: Array, number: Array) -> Any:
        def along(axis: int) -> tuple[Array, Array]:
            s = _tile(f0, f1, real0, real1, scale, 3 + axis)
            return max_and_index(2 * s - row_norm[:, :, None] - column_norm[:, None] if softmax else s, axis)

        peak, row = along(1)
        return along(2), (peak, row + number[:, :1])

    number = jnp.broadcast_to(jnp.arange(n0, dtype=jnp.int32), real0.shape)
    (value, column), (peaks, row) = _over_tiles(find_best, f1, f0, real0, row_norm, number)
    return row_norm, column_norm, value, column, jnp.where(peaks == peaks.max(axis=0), row, n0).min(axis=0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _norms(scale: float, f0: Array, f1: Array, real0: Array, real1: Array, *norms: Array) -> tuple[Array, ...]:
    """Gives known norms their derivatives: the scores' own, averaged under each softmax."""
    return norms


@_norms.defjvp
def _norms_jvp(scale: float, primals: Any, tangents: Any) -> Any:
    (f0, f1, real0, real1, row_norm, column_norm), (df0, df1, *_) = primals, tangents

    @jax.checkpoint  # The backward pass recomputes the tile instead of keeping it.
    def average(f0: Array, df0: Array, real0: Array, row_norm: Array) -> Any:
        s = _tile(f0, f1, real0, real1, scale)
        ds = (compare("bic,bjc->bij", df0, f1) + compare("bic,bjc->bij", f0, df1)) * scale
        return (jnp.exp(s - row_norm[:, :, None]) * ds).sum(axis=2), (jnp.exp(s - column_norm[:, None]) * ds).sum(
            axis=1
        )

    of_rows, of_columns = _over_tiles(average, f1, f0, df0, real0, row_norm)
    return (row_norm, column_norm), (of_rows, of_columns.sum(axis=0))


def apart(number: int) -> Float[Array, ""]:
    """A power of two to multiply an operand by, and to divide the product by, which changes no bit of it.

    It keeps a TPU's compiler from merging equal products: that reduces a product as it comes, which is quicker than
    storing it and reading it again. Elsewhere it is 1, and they are merged.
    """
    return jax.lax.platform_dependent(tpu=lambda: jnp.array(2.0**number), default=lambda: jnp.array(1.0))


def _tile(f0: Array, f1: Array, real0: Array, real1: Array, scale: float, number: int = 0) -> Float[Array, "b k n1"]:
    s = compare("bic,bjc->bij", f0 * apart(number).astype(f0.dtype), f1) * (scale / apart(number))
    return jnp.where(real0[:, :, None] & real1[:, None], s, _EXCLUDED)


def _over_tiles(visit: Callable[..., Any], f1: Float[Array, "b n1 c"], *per_row: Array, most: int | None = None) -> Any:
    """`visit` gives what it finds of a tile's rows, and of its columns. Those come back with a leading axis."""
    batch, n0 = per_row[0].shape[:2]
    tiles = -(-batch * n0 * f1.shape[1] // (most or TILE))
    rows = min(-(-n0 // (128 * tiles)) * 128, n0)
    if rows == n0 and most:
        of_rows, of_columns = visit(*per_row)
        return of_rows, jax.tree.map(lambda x: x[None], of_columns)

    def split(x: Array) -> Array:
        x = jnp.pad(x, [(0, 0), (0, -n0 % rows)] + [(0, 0)] * (x.ndim - 2))
        return jnp.moveaxis(x.reshape(batch, -1, rows, *x.shape[2:]), 1, 0)

    of_rows, of_columns = jax.lax.map(lambda tile: visit(*tile), tuple(map(split, per_row)))
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, 1).reshape(batch, -1)[:, :n0], of_rows), of_columns


def best_of_rows(scores: Scores, k: int) -> Int[Array, "b n0 k"]:
    """The columns of each row's `k` most confident entries."""
    scores = jax.lax.stop_gradient(scores)

    def best(f0: Float[Array, "b t c"]) -> Int[Array, "b t k"]:
        rank = 2 * scores.scale * compare("bic,bjc->bij", f0, scores.f1) - scores.column_norm[:, None]
        return jax.lax.top_k(jnp.where(scores.real1[:, None], rank, _EXCLUDED), k)[1]

    return map_chunks(best, -(-TILE // scores.real1.size), scores.f0)


def log_sum_exp(x: Float[Array, "..."], axis: int, again: Float[Array, "..."] | None = None) -> Float[Array, "..."]:
    """For finite `x`, without the library version's guards against infinities. `again` is a copy for the sum."""
    peak = jax.lax.stop_gradient(x.max(axis=axis, keepdims=True))
    return jnp.log(jnp.exp((x if again is None else again) - peak).sum(axis=axis)) + peak.squeeze(axis)


def max_and_index(x: Float[Array, "..."], axis: int) -> tuple[Float[Array, "..."], Int[Array, "..."]]:
    """The maximum and its first index."""
    return x.max(axis=axis), jax.lax.argmax(x, axis, jnp.int32)
