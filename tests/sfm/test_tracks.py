import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from eloftr_jax import Matches
from eloftr_jax.ops.geometry import transform, translation, turn
from eloftr_jax.ops.transfer import transfer
from eloftr_jax.sfm.tracks import build_tracks, shared

GRID = 8.0 * np.argwhere(np.ones((20, 20)))
VIEWS = {str(i): translation(3 * i, -2 * i) @ turn(2, 2 * i) for i in range(5)}


def wandering_matches(pairs):
    """As the network's do, both ends move from pair to pair."""
    rng, matches = np.random.default_rng(0), {}
    for a, b in pairs:
        points = GRID + rng.uniform(-3.5, 3.5, GRID.shape)
        there = transform(VIEWS[b] @ np.linalg.inv(VIEWS[a]), points) + rng.normal(0, 0.2, GRID.shape)
        matches[a, b] = Matches(points, there, np.ones(len(GRID)))
    return matches


@given(degrees=st.floats(-180, 180), scale=st.floats(0.5, 2), stray=st.integers(0, len(GRID) - 1))
def test_transfer_is_exact_on_a_plane_despite_a_stray_match(degrees, scale, stray):
    H = turn(2, degrees) @ np.diag([scale, 1, 1])
    target = transform(H, GRID)
    target[stray] += 4
    landed, trusted = transfer(GRID, target, GRID[:-20] + 3, pixel=1)
    assert trusted.mean() > 0.95
    assert np.abs(landed - transform(H, GRID[:-20] + 3))[trusted].max() < 0.5


def test_transfer_distrusts_depth_edges_and_empty_ground():
    target = GRID + 15.0 * (GRID[:, :1] >= 80)
    assert transfer(GRID, target, np.array([[40.0, 40], [76, 42], [200, 40]]), pixel=1)[1].tolist() == [
        True,
        False,
        False,
    ]


def test_tracks_are_long_and_sub_pixel_with_all_pairs_or_a_chain():
    for pairs in (itertools.combinations(VIEWS, 2), itertools.pairwise(VIEWS)):
        keypoints = build_tracks(wandering_matches(pairs), dict.fromkeys(VIEWS, 1.0), max_keypoints=1000)
        lengths = np.unique(np.concatenate([k.tracks for k in keypoints.values()]), return_counts=True)[1]
        assert lengths.mean() > 4
        first, last = shared(keypoints["0"], keypoints["4"]).T
        miss = transform(VIEWS["4"], keypoints["0"].points[first]) - keypoints["4"].points[last]
        assert len(miss) > 200
        assert np.median(np.linalg.norm(miss, axis=1)) < 0.3
