import cv2
import jax
import numpy as np
import pytest

from eloftr_jax import InputError, Pair
from eloftr_jax.data.pair import stack
from eloftr_jax.data.truth import coarse_truth, has_pose, warp
from eloftr_jax.ops.geometry import transform, translation, turn
from tests import scenery
from tests.helpers import photo, photometric_error

H = translation(-9, 4) @ turn(2, 8) @ np.array([[1.3, 0, 0], [0, 1.2, 0], [5e-4, 0, 1]])
IMAGE0 = photo((100, 70))
IMAGE1 = cv2.warpPerspective(IMAGE0, H, (120, 90))
GRID = np.argwhere(np.ones((70, 100)))[:, ::-1].astype(float)
FLOW = (transform(H, GRID) - GRID).reshape(70, 100, 2)
truth = jax.jit(coarse_truth)


@pytest.mark.parametrize("scale", [-1, 1e-6, -300])
def test_a_homography_supervises_the_same_at_any_scale_and_sign(scale):
    ours, plain = (truth(Pair.from_homography(IMAGE0, IMAGE1, x * H)) for x in (scale, 1))
    assert plain.valid.sum() > 50
    np.testing.assert_array_equal(ours.index1, plain.index1)


def test_flow_gives_the_truth_of_its_homography_both_ways_and_shares_a_batch():
    pairs = Pair.from_flow(IMAGE0, IMAGE1 / 255, FLOW), Pair.from_homography(IMAGE0, IMAGE1, H)
    assert pairs[0].view0.image.shape == (96, 128)
    points = np.random.default_rng(0).uniform(8, 56, (2, 200, 2)).astype(np.float32)
    for backward in (False, True):
        moved, _, visible = jax.jit(jax.vmap(lambda p, x, b=backward: warp(p, x, b)))(stack(pairs), points[[0, 0]])
        assert np.mean(visible[0] == visible[1]) > 0.95
        np.testing.assert_allclose(*np.asarray(moved)[:, np.all(visible, axis=0)], atol=0.05)
    assert not has_pose(stack(pairs)).any()


def test_flow_that_is_not_valid_teaches_nothing():
    valid = np.broadcast_to(np.arange(100) < 48, (70, 100))
    cells = truth(Pair.from_flow(IMAGE0, IMAGE1, np.where(valid[..., None], FLOW, 0), valid)).valid.reshape(12, 16)
    assert (cells[:, :6].sum() > 20, cells[:, 6:].sum()) == (True, 0)


def test_depth_pads_to_a_bucket_and_keeps_extras(views):
    a, b, K, T = views[0], views[1], scenery.K, scenery.relative(views, 0, 1)
    pair = Pair.from_depth(a.image, b.image, a.depth, b.depth, K, K, T, bucket=(352, 288), label=[1.5])
    assert (pair.view1.depth.shape, pair.extras["label"].tolist(), bool(has_pose(pair))) == ((288, 352), [1.5], True)
    assert photometric_error(pair) < 0.5 * photometric_error(pair, (2, 0))
    assert not truth(Pair.from_pose(a.image, b.image, K, K, T[:3])).valid.any()


K, DEPTH, T = np.array([[90, 0, 50], [0, 90, 35], [0, 0, 1]]), np.ones((70, 100)), np.eye(4) + np.eye(4, k=3)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Pair.from_pose(IMAGE0, IMAGE0, K.T, K, T), "K0: .* transposed"),
        (lambda: Pair.from_pose(IMAGE0, IMAGE0, K, K / [[100], [70], [1]], T), "K1: must be in pixels"),
        (lambda: Pair.from_pose(IMAGE0, IMAGE0, K, K, T.T), "T_0to1: .* transposed"),
        (lambda: Pair.from_depth(IMAGE0, IMAGE0, DEPTH, DEPTH.T, K, K, T), "depth1: expected shape"),
        (lambda: Pair.from_depth(IMAGE0, IMAGE0, -DEPTH, DEPTH, K, K, T), "depth0: is negative"),
        (lambda: Pair.from_homography(IMAGE0, IMAGE0, np.ones((3, 3))), "invertible"),
        (lambda: Pair.from_flow(IMAGE0, IMAGE0, np.moveaxis(FLOW, -1, 0)), "flow: expected shape"),
        (lambda: Pair.from_homography(IMAGE0, IMAGE0, H, bucket=(64, 64)), "needs a bucket"),
        (lambda: Pair.from_homography(IMAGE0, IMAGE0, H, name="a"), "must hold numbers"),
    ],
)
def test_what_cannot_be_right_is_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
