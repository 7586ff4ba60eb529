from contextlib import nullcontext
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

from eloftr_jax.ops import chunks, scores
from eloftr_jax.ops.cpu import route
from eloftr_jax.ops.scores import best_of_rows, score

N0, N1 = 549, 300


@pytest.fixture(autouse=True, scope="module", params=["as installed", "plain"])
def _routes_in_three_tiles(request):
    with (
        mock.patch.object(scores, "TILE", 200 * N1),
        route.switched_off() if request.param == "plain" else nullcontext(),
    ):
        yield


@jax.jit(static_argnames="softmax")
def streamed(f0, f1, real0, real1, floor, softmax):
    found = score(f0[None], f1[None], real0[None], real1[None], floor, 0.5, softmax)
    return found.partner[0], found.partner[0] >= 0, found.at(None, found.partner)[0]


def whole_images(f0, f1):
    return score(f0[None], f1[None], np.ones((1, N0), bool), np.ones((1, N1), bool), jnp.zeros(()), 0.5, True)


def features(seed, spread):
    rng = np.random.default_rng(seed)
    return (spread * rng.standard_normal((n, 6), np.float32) for n in (N0, N1))


def dense(f0, f1, softmax=True):
    s = 0.5 * f0.astype(float) @ f1.T.astype(float)
    return scipy.special.log_softmax(s, 0) + scipy.special.log_softmax(s, 1) if softmax else s


@jax.jit
def both_ways(f0, f1, real0, real1):
    found = score(f0[None], f1[None], real0[None], real1[None], jnp.zeros(()), 0.5, True, mutual=False)
    return [(s.partner[0], s.at(None, s.partner)[0]) for s in (found, found.transposed())]


@given(seed=st.integers(0, 10**6), n0=st.integers(1, N0), n1=st.integers(1, N1))
def test_one_scoring_finds_the_best_of_every_row_and_column(seed, n0, n1):
    f0, f1 = features(seed, 1.5)
    found, matrix = both_ways(f0, f1, np.arange(N0) < n0, np.arange(N1) < n1), dense(f0[:n0], f1[:n1])
    for (partner, value), expected in zip(jax.device_get(found), (matrix, matrix.T), strict=True):
        count = len(expected)
        assert (partner[count:] == -1).all()
        np.testing.assert_allclose(expected[np.arange(count), partner[:count]], expected.max(axis=1), atol=1e-4)
        np.testing.assert_allclose(value[:count], expected.max(axis=1), atol=1e-4)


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
    np.testing.assert_array_equal(best_of_rows(whole_images(f0, f1), 3)[0], np.argsort(-dense(f0, f1))[:, :3])


def test_gradient_is_the_dense_one():
    f0, f1 = features(1, 1.0)
    rows, columns = np.arange(N0), np.arange(N0) % N1

    def tiled(f0, f1):
        return whole_images(f0, f1).at(rows[None], columns[None]).sum()

    def whole(f0, f1):
        s = 0.5 * f0 @ f1.T
        return (jax.nn.log_softmax(s, 0) + jax.nn.log_softmax(s, 1))[rows, columns].sum()

    for ours, plain in zip(*(jax.jit(jax.grad(f, (0, 1)))(f0, f1) for f in (tiled, whole)), strict=True):
        np.testing.assert_allclose(ours, plain, atol=1e-4)


@given(selected=st.lists(st.booleans(), min_size=600, max_size=600))
def test_selected_slots_come_first_and_only_they_are_worked_on(selected):
    order, result = first_then_incremented(np.array([selected]))
    np.testing.assert_array_equal(order[0], np.argsort(~np.array(selected), kind="stable"))
    np.testing.assert_array_equal(result[0], np.where(selected, np.arange(600) + 1, 0))


@jax.jit
def first_then_incremented(selected):
    return chunks.selected_first(selected)[0], chunks.map_selected(lambda x: x + 1, selected, jnp.arange(600)[None])
