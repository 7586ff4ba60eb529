import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

from eloftr_jax.ops.chunks import map_leading
from eloftr_jax.ops.scores import TILE_ROWS, best_of_rows, mutual_best, sweep

N0, N1 = 2 * TILE_ROWS + 37, 300


@jax.jit(static_argnames="softmax")
def streamed(f0, f1, real0, real1, floor, softmax):
    scores = sweep(f0[None], f1[None], real0[None], real1[None], 0.5, softmax)
    column, found = mutual_best(scores, floor)
    return column[0], found[0], scores.at(jnp.arange(N0)[None], column)[0]


def features(seed, spread):
    rng = np.random.default_rng(seed)
    return (spread * rng.standard_normal((n, 6), np.float32) for n in (N0, N1))


def dense(f0, f1, softmax=True):
    s = 0.5 * f0.astype(float) @ f1.T.astype(float)
    return scipy.special.log_softmax(s, 0) + scipy.special.log_softmax(s, 1) if softmax else s


@pytest.mark.parametrize("softmax", [True, False])
@given(
    seed=st.integers(0, 10**6),
    spread=st.floats(0.5, 3),
    n0=st.integers(1, N0),
    n1=st.integers(1, N1),
    floor=st.floats(-9, -1),
)
def test_streaming_finds_the_dense_mutual_maxima(softmax, seed, spread, n0, n1, floor):
    f0, f1 = features(seed, spread)
    column, found, value = map(np.asarray, streamed(f0, f1, np.arange(N0) < n0, np.arange(N1) < n1, floor, softmax))
    matrix = dense(f0[:n0], f1[:n1], softmax)
    expected = (matrix == matrix.max(0)) & (matrix == matrix.max(1, keepdims=True)) & (matrix > floor)
    assert np.column_stack([np.flatnonzero(found), column[found]]).tolist() == np.argwhere(expected).tolist()
    np.testing.assert_allclose(value[found], matrix[expected], atol=2e-4)


def test_best_of_rows_are_the_dense_ones():
    f0, f1 = features(0, 1.0)
    scores = sweep(f0[None], f1[None], np.ones((1, N0), bool), np.ones((1, N1), bool), 0.5, True)
    np.testing.assert_array_equal(best_of_rows(scores, 3)[0], np.argsort(-dense(f0, f1))[:, :3])


def test_gradient_is_the_dense_one():
    f0, f1 = features(1, 1.0)
    rows, columns = np.arange(N0), np.arange(N0) % N1

    def tiled(f0, f1):
        scores = sweep(f0[None], f1[None], np.ones((1, N0), bool), np.ones((1, N1), bool), 0.5, True)
        return scores.at(rows[None], columns[None]).sum()

    def whole(f0, f1):
        s = 0.5 * f0 @ f1.T
        return (jax.nn.log_softmax(s, 0) + jax.nn.log_softmax(s, 1))[rows, columns].sum()

    for ours, plain in zip(*(jax.jit(jax.grad(f, (0, 1)))(f0, f1) for f in (tiled, whole)), strict=True):
        np.testing.assert_allclose(ours, plain, atol=1e-4)


def test_map_leading_skips_only_chunks_past_the_count():
    result = map_leading(lambda slots: slots[None] + 1, jnp.array(5), 11, 4)
    assert result.tolist() == [[1, 2, 3, 4, 5, 6, 7, 8, 0, 0, 0]]
