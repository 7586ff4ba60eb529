import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eloftr_jax import Matcher, Matches, load_weights
from eloftr_jax.cli.main import main
from eloftr_jax.projects.bundled.sky import on_sky, skyline
from tests.helpers import SHIFT, SIZE, errors, grey_pair

HORIZON, DRIFT = 112, np.array([5, 0])


def under_clouds():
    """The ground moves by SHIFT, and the clouds by DRIFT more."""
    noise = np.random.default_rng(0).normal(size=(SIZE[1], SIZE[0] + 64))
    clouds = 170 + sum(5 * sigma * cv2.GaussianBlur(noise, (0, 0), sigma) * gain for sigma, gain in ((3, 4), (8, 12)))
    images = grey_pair()
    for image, (x, y) in zip(images, ((0, 0), SHIFT + DRIFT), strict=True):
        image[: HORIZON + y] = clouds[16 - y : 16 + HORIZON, 32 - x : 32 - x + SIZE[0]].clip(0, 255)
    return images


def drifting(found, scale=1):
    return np.sum(errors(found, scale * (SHIFT + DRIFT)) < scale)


def checked_below(heights):
    """Flat down to each column's height in blocks."""
    checks = (np.indices((64, 8 * len(heights))) // 2).sum(axis=0) % 2
    return np.where(np.arange(64)[:, None] < 8 * np.repeat(heights, 8), 0.5, checks).astype(np.float32)


@pytest.mark.parametrize("options", [{"search": False}, {"search": False, "align": False}])
def test_clouds_are_dropped_and_the_ground_is_kept(options):
    kept, skipped = (Matcher(**options, skip_sky=skip).match(*under_clouds()) for skip in (None, True))
    assert drifting(kept) > 10 * max(drifting(skipped), 3)
    assert np.sum(errors(skipped) < 1) > 0.95 * np.sum(errors(kept) < 1) > 100


@pytest.mark.slow
@pytest.mark.parametrize(("zoom", "degrees"), [(2.2, 0), (1.6, 15)])
def test_search_goes_by_the_skyline_of_the_whole_image(zoom, degrees):
    image0, image1 = under_clouds()
    nearer = np.vstack([cv2.getRotationMatrix2D((SIZE[0] / 2, HORIZON), degrees, zoom), [0, 0, 1]])
    image1 = cv2.warpPerspective(image1, nearer, SIZE, flags=cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT)
    kept, skipped = (
        Matcher(skip_sky=skip).match(image0, image1).moved(np.eye(3), np.linalg.inv(nearer)) for skip in (False, True)
    )
    assert drifting(kept) > 10 * max(drifting(skipped), 3)
    assert np.sum(errors(skipped) < 1) > 200


@pytest.mark.slow
def test_tiles_go_by_the_skyline_of_the_whole_image():
    large = [cv2.resize(x, None, fx=2, fy=2, interpolation=cv2.INTER_CUBIC) for x in under_clouds()]
    kept, skipped = (Matcher(max_size=320, tiles=True, skip_sky=skip).match(*large) for skip in (False, True))
    assert np.sum(kept.keypoints0[:, 1] < 2 * (HORIZON - 16)) > 100
    assert skipped.keypoints0[:, 1].min() > 2 * (HORIZON - 16)
    assert np.sum(errors(skipped, 2 * SHIFT) < 1) > 1000


@given(heights=st.lists(st.integers(0, 8), min_size=6, max_size=6), gain=st.floats(0.05, 1))
def test_the_skyline_ignores_exposure_and_needs_something_below(heights, gain):
    assert skyline(gain * checked_below(heights)).tolist() == [height % 8 for height in heights]


def test_a_match_is_on_the_sky_only_if_both_images_say_so():
    points = np.array([[3.0, 9], [3, 20], [12, 31], [12, 33], [20, 3], [-2, -2]])
    images = (checked_below(heights) for heights in ([4, 4, 0], [2, 6, 6]))
    assert on_sky(Matches(points, points, np.ones(6)), *images).tolist() == [True, False, True, False, False, True]


def test_the_choice_can_be_stored(tmp_path):
    main(["convert", "bundled", str(tmp_path / "w.safetensors"), "--no-skip-sky"])
    assert (load_weights().config.skip_sky, load_weights(tmp_path / "w.safetensors").config.skip_sky) == (True, False)
