import cv2
import jax
import numpy as np
import pytest
import skimage.data
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import map_coordinates

from eloftr_jax.data.pair import make_pair, padded_view
from eloftr_jax.data.synthetic import synthetic_pair
from eloftr_jax.data.truth import coarse_truth, warp
from eloftr_jax.ops.geometry import move, pose, turn, unproject
from eloftr_jax.projects.bundled.scenes import landmarks
from eloftr_jax.projects.bundled.scenes.relief import render_relief, sunlit
from eloftr_jax.projects.bundled.training import SyntheticConfig
from tests.helpers import photometric_error

K, SIZE = np.array([[300, 0, 63.5], [0, 300, 63.5], [0, 0, 1]]), (128, 128)
Y, X = np.mgrid[:200, :200].astype(np.float32)
HILLS = 20 + 10 * np.sin(X / 17) * np.cos(Y / 23)


def looking_at_the_middle(yaw, pitch=0):
    R = turn(0, pitch) @ turn(1, yaw)
    return pose(R, np.array([0, 0, 300]) - R @ [100, 100, -20])


@given(yaw=st.floats(-35, 35), pitch=st.floats(-20, 20))
def test_every_depth_lies_on_the_surface(yaw, pitch):
    T = looking_at_the_middle(yaw, pitch)
    _, depth = render_relief(HILLS, HILLS, K, T, SIZE)
    pixels = np.argwhere(depth[16:-16, 16:-16] > 0) + 16
    x, y, z = move(np.linalg.inv(T), unproject(K, pixels[:, ::-1], depth[tuple(pixels.T)])).T
    assert len(pixels) == 96**2
    np.testing.assert_allclose(-z, 20 + 10 * np.sin(x / 17) * np.cos(y / 23), atol=0.1)


def test_two_views_of_a_relief_agree_best_at_their_truth():
    colours, poses = skimage.data.gravel()[:200, :200].astype(np.float32), [looking_at_the_middle(a) for a in (-15, 20)]
    views = [render_relief(HILLS, colours, K, T, SIZE) for T in poses]
    views = [padded_view(image.astype(np.uint8), depth, K, SIZE) for image, depth in views]
    pair = make_pair(*views, poses[1] @ np.linalg.inv(poses[0]), np.random.default_rng(0))
    assert np.argmin([photometric_error(pair, d) for d in [(0, 0), (0.3, 0), (-0.3, 0), (0, 0.3), (0, -0.3)]]) == 0


def test_a_tower_hides_what_is_behind_it_and_rays_past_it_have_no_depth():
    tower = np.where((np.abs(X - 100) < 10) & (np.abs(Y - 100) < 10), 60, -1).astype(np.float32)
    _, depth = render_relief(tower, tower, K, looking_at_the_middle(0), SIZE)
    assert depth[64, 64] == pytest.approx(260, abs=0.2)
    assert (depth > 0).sum() == pytest.approx((18 * 300 / 260) ** 2, rel=0.1)


@given(degrees=st.floats(-180, 180), slope=st.floats(0.5, 1.5))
def test_a_post_throws_a_shadow_of_its_length_away_from_the_light(degrees, slope):
    post, bearing = cv2.circle(np.zeros((200, 200), np.float32), (100, 100), 4, 40, -1), np.radians(degrees)
    shade = np.argwhere(sunlit(post, bearing, slope) < 0.5)[:, ::-1] - 100
    along, across = (shade @ [[np.cos(bearing), -np.sin(bearing)], [np.sin(bearing), np.cos(bearing)]]).T
    assert along.min() == pytest.approx(-40 / slope - 3, abs=3)
    assert along.max() < 4  # the face of the post
    assert np.abs(across).max() < 6


@given(seed=st.integers(0, 10**6), size=st.sampled_from([(32, 32), (96, 64), (32, 160)]), deep=st.booleans())
def test_a_building_can_be_drawn_at_any_size_and_at_the_limits(seed, size, deep):
    config = SyntheticConfig(buildings=1, landmarks=deep, tilt=75, zoom=6, hard=1, appearance=0.5)
    pair = synthetic_pair(skimage.data.astronaut(), skimage.data.brick, config, size, np.random.default_rng(seed))
    for view in pair[:2]:
        assert view.image.shape == view.depth.shape == size[::-1]
        assert view.depth.min() >= 0


@pytest.mark.parametrize("deep", [False, True])
def test_only_the_building_has_true_matches(deep):
    config, rng = SyntheticConfig(buildings=1, landmarks=deep), np.random.default_rng(0)
    pairs = [synthetic_pair(skimage.data.camera(), skimage.data.brick, config, (160, 128), rng) for _ in range(8)]
    assert 0.15 < np.mean([view.depth > 0 for pair in pairs for view in pair[:2]]) < 0.8
    assert np.median([jax.jit(coarse_truth)(pair).valid.sum() for pair in pairs]) > 40


def test_a_landmark_is_deeper_than_a_building():
    def depth_range(seed, deep):
        config, rng = SyntheticConfig(buildings=1, landmarks=deep, tilt=0), np.random.default_rng(seed)
        depth = synthetic_pair(skimage.data.camera(), skimage.data.brick, config, (160, 128), rng).view0.depth
        return np.ptp(depth[depth > 0])

    flat, deep = (np.median([depth_range(seed, deep) for seed in range(15)]) for deep in (False, True))
    assert deep > 2 * flat


@pytest.mark.parametrize("seed", range(3))
def test_the_depth_of_a_landmark_fits_its_images(seed, monkeypatch):
    monkeypatch.setattr(landmarks, "daylight", lambda heights, _: np.ones_like(heights))
    config, rng = SyntheticConfig(zoom=1, photometric=0), np.random.default_rng(seed)
    pair = landmarks.landmark_pair(skimage.data.camera(), skimage.data.brick, config, (256, 192), rng)
    points = np.argwhere(np.ones((256, 192))).astype(np.float32)
    truth = jax.device_get(jax.jit(warp)(pair, points))

    def agreement(shift):
        ends = points[truth.visible], truth.points[truth.visible] + shift
        return np.corrcoef([map_coordinates(pair[i].image, ends[i].T[::-1], float, order=1) for i in (0, 1)])[0, 1]

    assert agreement(0) > max(0.9, *map(agreement, [(1, 0), (-1, 0), (0, 1), (0, -1)]))
