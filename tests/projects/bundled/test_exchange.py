import cv2
import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from eloftr_jax.projects.bundled.dense import flow
from eloftr_jax.projects.bundled.dense.candidates import Candidates, scores_near
from eloftr_jax.projects.bundled.dense.inverse import invert
from eloftr_jax.projects.bundled.dense.local_fit import Field

seeds = given(seed=st.integers(0, 10**6))
invert, soften, scores_near = jax.jit(invert), jax.jit(flow.soften), jax.jit(scores_near)


@settings(max_examples=10)
@seeds
def test_inverting_a_field_that_shrinks_gives_the_inverse_map_within_the_extent(seed):
    rng = np.random.default_rng(seed)
    angle, zoom, shift = rng.uniform(-0.5, 0.5), rng.uniform(0.4, 0.7), rng.uniform(1, 4, (2, 1, 1))
    A = zoom * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    cells, ones = np.mgrid[:16, :20][::-1], np.ones((2, 16, 20), np.float32)
    u, v = np.einsum("ij,jhw->ihw", A, cells) + shift
    weight = ones * (rng.random(ones.shape) > 0.2) * rng.uniform(0.1, 1, ones.shape)
    field = Field(np.where(weight > 0, u, 3), v * ones, *(entry * ones for entry in A.ravel()))
    back, landed, _ = jax.device_get(invert(field, weight, np.array([[16, 20], [6, 7]])))
    filled = landed > 0
    assert filled[0].sum() > filled[1].sum() == filled[1, :6, :7].sum() > 5
    truth = np.einsum("ij,jhw->ihw", np.linalg.inv(A), cells - shift)[:, None]
    assert np.abs(np.array(back[:2]) - truth)[:, filled].max() < 0.05
    assert np.abs(np.array(back[2:])[:, filled] - np.linalg.inv(A).reshape(4, 1)).max() < 0.05


@settings(max_examples=10)
@seeds
def test_nearby_scores_are_those_of_the_whole_matrix(seed):
    rng = np.random.default_rng(seed)
    own, other = (
        Candidates(*4 * [None], rng.normal(size=(1, *shape, 4)), rng.uniform(3, 5, (1, *shape, 1)))
        for shape in ((3, 4), (6, 5))
    )
    u, v = rng.uniform(-1, 5, (2, 1, 3, 4))
    near = jax.device_get(scores_near(own, other, np.array([[5, 4]]), u, v))
    column, row = (np.rint(x[:, 0]).astype(int) for x in (near.x + u, near.y + v))
    assert len(set(zip(column[:, 0, 0], row[:, 0, 0], strict=True))) == 9
    assert max(np.abs(near.x).max(), np.abs(near.y).max()) <= 1.5
    real, place = (column >= 0) & (column < 4) & (row >= 0) & (row < 5), (0, row % 6, column % 5)
    raw = (own.descriptor * other.descriptor[place]).sum(axis=-1)
    for found, norm in ((near.there, own.norm), (near.back, other.norm[place])):
        expected = np.where(real, np.maximum(raw - norm[..., 0], -16), -16)
        np.testing.assert_allclose(found[:, 0], expected, atol=1e-4)


@settings(max_examples=10)
@seeds
def test_softening_is_a_gaussian_that_never_reads_the_padding(seed):
    rng = np.random.default_rng(seed)
    image, sigma = rng.random((20, 24), np.float32), rng.uniform(0.1, 2, 2).astype(np.float32)
    padded = np.stack(2 * [np.pad(image, ((0, 4), (0, 8)), constant_values=np.nan)])
    for found, own in zip(soften(padded, np.array(2 * [image.shape]), sigma), sigma, strict=True):
        total, count = (
            cv2.GaussianBlur(x, (9, 9), own, borderType=cv2.BORDER_CONSTANT) for x in (image, 0 * image + 1)
        )
        np.testing.assert_allclose(found[:20, :24], total / count, atol=1e-5)
