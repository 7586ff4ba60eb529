import cv2
import jax
import numpy as np
import scipy.ndimage
from hypothesis import given, settings
from hypothesis import strategies as st

from eloftr_jax.projects.bundled.dense import dense_steps, flow

seeds = st.integers(0, 10**6)


@settings(max_examples=10)
@given(seed=seeds, rows=st.integers(2, 5), columns=st.integers(2, 7))
def test_spreading_keeps_an_affine_field_to_the_edge_of_the_real_part(seed, rows, columns):
    A = np.random.default_rng(seed).normal(size=(2, 3))

    def field(shape, step):
        return np.asarray(flow.grid(shape, step))[None] @ A[:, :2].T + A[:, 2]

    cells = field((1, 5, 7), 4)
    cells[:, rows:] = cells[:, :, columns:] = np.nan
    spread = jax.jit(flow.spread, static_argnums=2)(cells, np.array([[rows, columns]]), 4)
    np.testing.assert_allclose(spread, field((1, 20, 28), 1), atol=1e-3)


@settings(max_examples=10)
@given(seed=seeds)
def test_sampling_is_bilinear_and_never_reads_the_padding(seed):
    rng = np.random.default_rng(seed)
    image, points = rng.random((8, 16), np.float32), rng.uniform(-5, 25, (6, 9, 2)).astype(np.float32)
    padded = np.pad(image, (0, 8), constant_values=np.nan)
    found = jax.jit(flow.sample)(padded[None], np.array([image.shape]), points[None])[0]
    expected = scipy.ndimage.map_coordinates(image, [points[..., 1], points[..., 0]], order=1, mode="nearest")
    np.testing.assert_allclose(found, expected, atol=2e-3)


@jax.jit
def steps(own, other):
    """In the widest window, of the maps at a quarter."""
    half = np.zeros((1, 1, 80, 96), np.float32)
    return [x[:, -1] for x in dense_steps.propose(half, half, own, other, None, sigmas=(2.5,))]


@settings(max_examples=10)
@given(seed=seeds)
def test_a_step_finds_a_small_shift(seed):
    rng = np.random.default_rng(seed)
    own, (x, y) = 20 * cv2.GaussianBlur(rng.normal(size=(40, 48, 8)), (0, 0), 3), rng.uniform(-0.5, 0.5, 2)
    other = scipy.ndimage.shift(own, (-y, -x, 0), mode="nearest")
    found, _ = steps(*(np.moveaxis(maps, -1, 0)[:, None] for maps in (own, other)))
    assert np.abs(np.moveaxis(np.asarray(found)[:, 0, 12:-12, 12:-12], 0, -1) - [x, y]).max() < 0.05


def test_flat_maps_take_no_step_and_have_finite_signs():
    found, signs = steps(*np.zeros((2, 8, 1, 40, 48)))
    assert not found.any()
    assert np.isfinite(signs).all()
