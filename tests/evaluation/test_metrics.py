import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eloftr_jax.evaluation.estimators import estimate_homography, estimate_pose
from eloftr_jax.evaluation.metrics import auc, corner_error, epipolar_errors, pose_error
from eloftr_jax.inference.buckets import choose_buckets
from eloftr_jax.ops.geometry import move, pose, rotation_angle, transform, translation, turn
from tests.scenery import K

T = pose(turn(1, 12) @ turn(2, 5), np.array([1.0, 0.2, 0.1]))


def test_auc_by_hand():
    assert auc(np.array([1.0, 3.0, np.inf, 20.0]), 5) == pytest.approx(100 * (0.125 + 0.75 + 1) / 5)
    assert auc(np.array([np.inf]), 5) == 0
    assert auc(np.zeros((2, 3)), 5) == 100


@given(degrees=st.floats(0.1, 170), length=st.floats(0.1, 10), sign=st.sampled_from([-1, 1]))
def test_pose_error_ignores_the_length_and_sign_of_the_translation(degrees, length, sign):
    assert pose_error(pose(turn(0, degrees) @ T[:3, :3], sign * length * T[:3, 3]), T) == pytest.approx(
        degrees, abs=1e-3
    )
    swung = pose(np.eye(3), turn(2, degrees) @ [length, 0, 0])
    assert pose_error(swung, pose(np.eye(3), [sign, 0, 0])) == pytest.approx(min(degrees, 180 - degrees), abs=1e-3)


def test_a_small_angle_survives_a_matrix_that_is_not_quite_a_rotation():
    assert rotation_angle(1.0001 * turn(1, 0.3)) == pytest.approx(0.3, rel=1e-3)


def test_epipolar_error_by_hand():
    error = epipolar_errors(np.array([[10.0, 20]]), np.array([[70.0, 23]]), K, K, pose(np.eye(3), [2, 0, 0]))
    assert error == pytest.approx([2 * (3 / 300) ** 2])


@pytest.mark.parametrize("estimator", ["ransac", "lo-ransac"])
def test_estimators_survive_outliers_and_fail_without_matches(estimator):
    rng = np.random.default_rng(0)
    xyz = rng.uniform([-2, -2, 4], [2, 2, 8], (200, 3))
    points0, points1 = ((x @ K.T)[:, :2] / x[:, 2:] for x in (xyz, move(T, xyz)))
    assert epipolar_errors(points0, points1, K, K, T).max() < 1e-20
    H = translation(5, 9) @ turn(2, 20)
    flat = transform(H, points0)
    flat[:60] = points1[:60] = rng.uniform(0, 300, (60, 2))
    assert pose_error(estimate_pose(points0, points1, K, K, estimator, 0.5), T) < 0.3
    assert corner_error(estimate_homography(points0, flat, estimator, 1), H, (320, 256)) < 0.1
    assert pose_error(estimate_pose(points0[:4], points1[:4], K, K, estimator, 0.5), T) == np.inf
    assert corner_error(estimate_homography(points0[:3], flat[:3], estimator, 1), H, (320, 256)) == np.inf


SHAPE = st.tuples(st.integers(1, 36), st.integers(1, 36))


@given(st.lists(st.tuples(SHAPE, SHAPE), min_size=1, max_size=60))
def test_any_shapes_fit_in_four_buckets(shapes):
    buckets = choose_buckets(shapes)
    assert len(set(buckets)) <= 4
    assert (np.array(buckets) >= shapes).all()


def test_matches_that_share_a_point_or_do_not_move_stop_no_evaluation():
    scene = np.random.default_rng(0).uniform([-1, -1, 3], [1, 1, 6], (60, 3))
    points0, points1 = (transform(K, x[:, :2] / x[:, 2:]) for x in (scene, move(T, scene)))
    assert pose_error(estimate_pose(points0, points0, K, K, "ransac", 0.5), T) > 10
    points1[12:] = points1[0]
    assert pose_error(estimate_pose(points0, points1, K, K, "ransac", 0.5), T) < 0.1
