import dataclasses
import functools

import cv2
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eloftr_jax import InputError, Matcher, ModelConfig, functional, load_weights
from eloftr_jax.ops.geometry import transform, translation, turn
from eloftr_jax.projects.bundled.align.neighbours import fit_affine, match_grid
from eloftr_jax.projects.bundled.align.stage import align_matches
from tests.helpers import SIZE, grey_pair

IMAGE = grey_pair()[0] / np.float32(255)
CELLS = 8.0 * np.argwhere(np.ones((SIZE[1] // 8, SIZE[0] // 8)))[:, ::-1]
MIDDLE = CELLS[(np.abs(CELLS - np.array(SIZE) / 2) < 60).all(axis=1)]
maps = {"degrees": st.floats(-180, 180), "zoom": st.floats(0.7, 1.5), "squeeze": st.floats(0.7, 1)}


def about_the_centre(degrees, zoom, squeeze):
    centre = np.array(SIZE) / 2
    return translation(*centre + 0.3) @ turn(2, degrees) @ np.diag([zoom, zoom * squeeze, 1]) @ translation(*-centre)


def warped(H):
    return cv2.warpAffine(IMAGE, H[:2], SIZE, flags=cv2.INTER_CUBIC)


@jax.jit
def fitted(points):
    grid, index = match_grid(points[None], jnp.ones((1, len(points))), (SIZE[1] // 8, SIZE[0] // 8))
    return [x[0] for x in fit_affine(grid, index, None, tolerances=(16, 8, 5))]


@functools.partial(jax.jit, static_argnames="fallback")
def aligned(image0, image1, points, fallback=False):
    images, sizes = (image0[None], image1[None]), (jnp.array([image0.shape]), jnp.array([image1.shape]))
    return [x[0] for x in align_matches(images, sizes, points[None], jnp.ones((1, len(points)), bool), fallback)]


@given(**maps)
def test_neighbours_give_the_map_and_expose_outliers(degrees, zoom, squeeze):
    H, rng = about_the_centre(degrees, zoom, squeeze), np.random.default_rng(0)
    wrong = rng.random(len(CELLS)) < 0.4
    points1 = np.where(wrong[:, None], rng.random(CELLS.shape) * SIZE, transform(H, CELLS))
    affine, support = fitted(np.hstack([CELLS, points1]))
    assert np.median(np.abs(affine[~wrong] - H[:2, :2].ravel()), axis=0).max() < 0.01
    assert np.mean(support[~wrong] > 15) > 0.95
    assert np.mean(support[wrong] > 15) < 0.03


def test_a_mirror_image_has_no_support():
    assert not fitted(np.hstack([CELLS, CELLS * [-1, 1]]))[1].any()


@given(**maps, gain=st.floats(0.3, 1))
def test_rough_matches_end_within_a_fraction_of_a_pixel(degrees, zoom, squeeze, gain):
    H = about_the_centre(degrees, zoom, squeeze)
    truth = transform(H, MIDDLE)
    rough = truth + np.random.default_rng(0).uniform(-2, 2, truth.shape)
    points1, confidence = aligned(IMAGE, gain * warped(H) + 0.1, np.hstack([MIDDLE, rough]))
    assert np.median(np.linalg.norm(points1 - truth, axis=1)) < 0.1
    assert np.median(confidence) > 0.9


def test_patches_that_disagree_or_are_flat_get_little_confidence():
    points = np.hstack([MIDDLE, MIDDLE])
    right, wrong, flat = (np.median(aligned(IMAGE, x, points)[1]) for x in (IMAGE, IMAGE[::-1], 0 * IMAGE))
    assert max(wrong, flat) < 0.8 < 0.95 < right
    gradient = jax.grad(lambda x: sum(y.sum() for y in aligned(x, x, points)))(0 * IMAGE)
    assert np.isfinite(gradient).all()


def test_the_fallback_keeps_supported_matches_only_where_the_pixels_fail():
    rng = np.random.default_rng(0)
    wrong = rng.random(len(MIDDLE)) < 0.2
    points = np.hstack([MIDDLE, np.where(wrong[:, None], rng.random(MIDDLE.shape) * SIZE, MIDDLE + 0.3)])
    np.testing.assert_allclose(aligned(IMAGE, IMAGE, points, True)[0], aligned(IMAGE, IMAGE, points)[0], atol=1e-3)

    def kept(fallback):
        points1, confidence = aligned(IMAGE, 1 - IMAGE, points, fallback)
        return np.asarray(confidence) > 0.3, np.linalg.norm(points1 - MIDDLE, axis=1) < 1

    assert np.mean(np.logical_and(*kept(False))) < 0.1
    assert np.mean(np.logical_and(*kept(True))[~wrong]) > 0.8
    assert np.mean(kept(True)[0][wrong]) < 0.05


def test_derivatives_agree_with_finite_differences():
    H, rng = about_the_centre(10, 1.1, 0.9), np.random.default_rng(0)
    points = np.hstack([MIDDLE + 0.5, transform(H, MIDDLE) + rng.uniform(-1, 1, MIDDLE.shape)])
    image0, image1, direction = IMAGE.astype(float), warped(H).astype(float), rng.standard_normal(IMAGE.shape)
    with jax.enable_x64():
        tangents = jax.jvp(lambda x: aligned(image0, x, points), (image1,), (direction,))[1]
        up, down = (aligned(image0, image1 + step * direction, points) for step in (1e-9, -1e-9))
        for tangent, a, b in zip(tangents, up, down, strict=True):
            assert np.linalg.norm(tangent - (a - b) / 2e-9) < 0.01 * np.linalg.norm(tangent)


def test_it_gives_the_bundled_model_more_and_better_matches():
    H = about_the_centre(20, 1.4, 0.9)
    with_it, without = (
        Matcher(load_weights(align=align, consensus=False), search=False).match(IMAGE, np.clip(warped(H), 0, 1))
        for align in (True, False)
    )
    better, worse = (np.linalg.norm(transform(H, m.keypoints0) - m.keypoints1, axis=1) for m in (with_it, without))
    assert np.sum(better < 1) > np.sum(worse < 1) > 50
    assert np.median(better) < 0.5 * np.median(worse)


def test_it_needs_mutual_matches_and_the_images(tiny_weights):
    with pytest.raises(InputError, match="align needs mutual"):
        ModelConfig(align=True, mutual=False)
    pyramid = jax.eval_shape(functional.encode, tiny_weights, IMAGE[None])._replace(image=None)
    aligning = tiny_weights.replace(config=dataclasses.replace(tiny_weights.config, align=True))
    with pytest.raises(InputError, match="reads the pixels"):
        jax.eval_shape(functional.match_encoded, aligning, pyramid, pyramid)
