import cv2
import jax
import numpy as np
import pytest
import skimage.data
from hypothesis import given, settings
from hypothesis import strategies as st

from eloftr_jax import Matcher, load_weights
from eloftr_jax.projects.bundled.dense import flow
from eloftr_jax.projects.bundled.dense.consensus import Verdict
from eloftr_jax.projects.bundled.dense.wide_polish import halved, mend_fit

PHOTO = skimage.data.gravel() / np.float32(255)
halved, mend_fit = jax.jit(halved), jax.jit(mend_fit, static_argnums=0)


def mended(images, sizes, fit):
    weights, logit = load_weights(), np.zeros(fit.shape[:3], np.float32)
    verdict = Verdict(fit, logit, fit, logit)
    return np.asarray(mend_fit(weights.config.polish, weights.variables["params"], images, sizes, verdict).fit)


@settings(max_examples=5)
@given(seed=st.integers(0, 10**6))
def test_halving_is_a_binomial_blur_at_every_second_pixel(seed):
    image = np.random.default_rng(seed).random((12, 16), np.float32)
    expected = cv2.GaussianBlur(image, (3, 3), 0, borderType=cv2.BORDER_REPLICATE)[::2, ::2]
    np.testing.assert_allclose(halved(image[None])[0], expected, atol=1e-6)


def test_a_fit_that_misses_a_step_in_depth_is_mended_on_both_sides_of_it():
    own = PHOTO[None, 8:136, 8:200]
    other = np.hstack([PHOTO[11:139, 10:106], PHOTO[5:133, 104:200]])[None]
    still = np.asarray(flow.grid((1, 16, 24), 8))[None]
    moved = (mended((own, other), (None, None), still) - still)[0, 2:-2]
    np.testing.assert_allclose(moved[:, 2:9], np.broadcast_to([-2, -3], (12, 7, 2)), atol=0.5)
    np.testing.assert_allclose(moved[:, 15:-2], np.broadcast_to([0, 3], (12, 7, 2)), atol=0.5)


def test_padding_is_never_read_where_it_starts_within_a_halved_cell():
    def padded(image, rows, columns, junk):
        return np.pad(image, ((0, rows - len(image)), (0, columns - image.shape[1])), constant_values=junk)[None]

    size, results = np.array([[72, 88]]), []
    for rows, columns, junk in ((96, 96, 0.0), (96, 128, np.nan)):
        images = tuple(padded(part, rows, columns, junk) for part in (PHOTO[:72, :88], PHOTO[2:74, 1:89]))
        fit = np.asarray(flow.grid((1, rows // 8, columns // 8), 8))[None]
        results.append((mended(images, (size, size), fit) - fit)[0, :9, :11])
    assert np.abs(results[0][2:, 2:] + np.array([1, 2])).max() < 0.5
    np.testing.assert_allclose(*results, atol=1e-3)


@pytest.mark.slow
def test_the_setting_is_stored_and_finds_more_of_a_corrugated_surface(cli, tmp_path):
    def drop(x):
        return 20 + 8 * np.sin(x * 2 * np.pi / 48)

    cli("convert", "bundled", narrow := tmp_path / "narrow.safetensors", "--no-wide-polish")
    y, x = np.mgrid[:256, :320].astype(np.float32)
    own, other = PHOTO[:256, :320], cv2.remap(PHOTO, x, y + drop(x), cv2.INTER_LINEAR)

    def right(weights):
        found = Matcher(weights, align=False, search=False).match(own, other)
        x, y = found.keypoints1.T
        return np.sum(np.linalg.norm(found.keypoints0 - np.c_[x, y + drop(x)], axis=1) < 1)

    assert right(None) > 1.2 * right(narrow) > 100
