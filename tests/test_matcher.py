import cv2
import numpy as np
import pytest
import skimage.data
from hypothesis import given
from hypothesis import strategies as st

from eloftr_jax import InputError, Matcher, functional
from eloftr_jax.inference.fitting import fit_pixels, network_size
from eloftr_jax.matches import agreement, without_padding
from eloftr_jax.ops.geometry import resize_matrix, transform
from tests.helpers import SHIFT, SIZE, assert_same, errors, grey_pair, photo

IMAGE0, IMAGE1 = grey_pair()
BLANK = np.full_like(IMAGE0, 128)


@pytest.fixture(scope="module")
def found(matcher):
    return matcher.match(IMAGE0, IMAGE1)


def test_matches_are_many_and_sub_pixel(found):
    assert len(found) > 600
    assert np.median(errors(found)) < 0.3
    assert np.mean(errors(found) < 3) > 0.99
    assert all(isinstance(x, np.ndarray) and x.dtype == np.float32 for x in found.arrays.values())


def test_the_functional_api_gives_the_same_matches(matcher, found):
    direct = functional.match(matcher.weights, IMAGE0[None] / np.float32(255), IMAGE1[None] / np.float32(255))
    # Another program rounds differently, which can tip a near tie.
    assert agreement(found, without_padding(direct, 0), tolerance=1e-3) >= 0.995


def test_paths_colour_and_arrays_agree(tmp_path, matcher, found):
    cv2.imwrite(tmp_path / "0.png", photo()[..., ::-1])
    assert_same(matcher.match(str(tmp_path / "0.png"), photo(SIZE, *-SHIFT)), found)


def test_the_optimised_variant_with_alignment(found):
    fast = Matcher(variant="opt").match(IMAGE0, IMAGE1)
    assert len(fast) > 0.7 * len(found)
    assert np.mean(errors(fast) < 1) > 0.98


def test_the_optimised_variant():
    fast = Matcher(variant="opt", align=False)
    found = fast.match(IMAGE0, IMAGE1)
    assert len(found) > 500
    assert np.mean(errors(found) < 2) > 0.95
    assert found.confidence.min() > fast.threshold > 1
    assert len(fast.match(BLANK, BLANK)) < 10


def test_threshold_and_max_matches_keep_the_most_confident(found):
    cut = float(np.median(found.confidence))
    assert_same(Matcher(threshold=cut).match(IMAGE0, IMAGE1), found[found.confidence > cut])
    best = Matcher(max_matches=50).match(IMAGE0, IMAGE1)
    np.testing.assert_array_equal(np.sort(best.confidence), np.sort(found.confidence)[-50:])


def test_unrelated_and_blank_images_give_next_to_nothing(matcher):
    assert len(matcher.match(IMAGE0, skimage.data.astronaut()[: SIZE[1], : SIZE[0]])) < 25
    assert len(matcher.match(*(BLANK + np.random.default_rng(0).integers(0, 3, (2, *BLANK.shape))))) < 10
    assert matcher.match(IMAGE0, BLANK).keypoints1.shape == (0, 2)


@pytest.mark.parametrize("size", [(1296, 1037), (2273, 1819), (333, 259)])
def test_coordinates_come_back_unbiased_after_resizing(size):
    large = cv2.resize(IMAGE1, size, interpolation=cv2.INTER_CUBIC)
    found = Matcher(max_size=SIZE[0]).match(IMAGE0, large)
    miss = transform(resize_matrix(size, SIZE), found.keypoints1) - found.keypoints0 - SHIFT
    assert len(found) > 500
    assert np.abs(np.median(miss, axis=0)).max() < 0.1


@given(width=st.integers(32, 9000), height=st.integers(32, 9000), limit=st.integers(64, 4096))
def test_network_sizes(width, height, limit):
    size = network_size((width, height), limit)
    assert all(side % 32 == 0 and 0 < side <= limit for side in size)
    assert network_size(size, limit) == size


@given(width=st.integers(100, 700), height=st.integers(100, 700), turns=st.integers(0, 3))
def test_fitting_maps_pixels_back_to_where_they_came_from(width, height, turns):
    y, x = np.mgrid[:height, :width].astype(np.float32)
    fitted = [fit_pixels(ramp, 256).turned(turns) for ramp in (x, y)]
    inner = np.argwhere(np.ones(fitted[0].pixels.shape)[2:-2, 2:-2]) + 2
    came_from = np.column_stack([f.pixels[tuple(inner.T)] for f in fitted])
    assert np.abs((transform(fitted[0].to_input, inner[:, ::-1]) - came_from).mean(axis=0)).max() < 0.02


def test_portrait_against_landscape_and_strips_beyond_2048():
    matcher, whole = Matcher(max_size=2400), cv2.cvtColor(skimage.data.stereo_motorcycle()[0], cv2.COLOR_RGB2GRAY)
    mixed = matcher.match(IMAGE0, whole[60:380, 220:476])
    assert np.sum(errors(mixed, [-20, 40]) < 1) > 500
    strip = np.hstack([whole[top : top + 96] for top in (100, 200, 300)])
    long = matcher.match(strip[:, :2208], strip[:, 5:2213])
    assert np.mean(errors(long, [-5, 0]) < 2) > 0.9
    assert long.keypoints0[:, 0].max() > 2100


def test_no_match_falls_outside_a_mask_and_the_rest_are_kept(matcher, found):
    y, x = np.mgrid[: SIZE[1], : SIZE[0]]
    ring, stripes = np.abs(np.hypot(x - 160, y - 128) - 80) < 40, (x + y) % 90 < 60
    masked = matcher.match(IMAGE0, IMAGE1, ring, 255 * stripes)

    def within(mask, points):
        return mask[tuple(np.rint(points[:, ::-1]).astype(int).T)]

    assert within(ring, masked.keypoints0).all()
    assert within(stripes, masked.keypoints1).all()
    assert agreement(masked, found[within(ring, found.keypoints0) & within(stripes, found.keypoints1)], 0) > 0.9
    assert len(matcher.match(IMAGE0, IMAGE1, mask1=np.zeros_like(ring))) == 0


def test_matches_that_cross_stay_paired(matcher):
    found = matcher.match(IMAGE0, np.roll(IMAGE0, 160, axis=1))
    right = np.minimum(errors(found, [160, 0]), errors(found, [-160, 0])) < 1
    assert right.mean() > 0.95
    assert min(np.sum(found.keypoints0[:, 0] < 160), np.sum(found.keypoints0[:, 0] > 160)) > 200


def test_a_reused_buffer_does_not_change_earlier_pairs(matcher, found):
    def frames():
        buffer = IMAGE1.copy()
        yield IMAGE0, buffer
        buffer[:] = 0
        yield IMAGE0, buffer

    assert [len(m) for m in matcher.match_many(frames())] == [len(found), 0]


def test_a_shared_canvas_gives_the_same_matches(found):
    matcher = Matcher(search=False)
    matcher.match(IMAGE0[:128, :160], IMAGE1[:128, :160])  # Only the first shape gets a program of its own.
    assert agreement(matcher.match(IMAGE0, IMAGE1), found) >= 0.995


def test_position_rescaling_can_be_set(tiny_weights):
    assert Matcher(tiny_weights, npe=832).weights.config.position_size == 832
    assert Matcher(Matcher(tiny_weights, npe=832).weights, npe=0).weights.config.position_size is None


@pytest.mark.parametrize(
    "options", [{"variant": "fast"}, {"max_size": 8}, {"max_matches": -1}, {"precision": "int8"}, {"preset": "x"}]
)
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        Matcher(**options)
