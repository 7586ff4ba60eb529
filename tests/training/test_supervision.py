import itertools

import jax
import numpy as np
import pytest
import skimage.data

from eloftr_jax.data.pair import make_pair, padded_view
from eloftr_jax.data.truth import coarse_truth, fine_truth, ruled_out, soft_coarse_truth, warp
from eloftr_jax.ops.geometry import pose
from tests import scenery

coarse_truth, fine_truth, warp = map(jax.jit, (coarse_truth, fine_truth, warp))
RNG = np.random.default_rng(0)


def test_the_warp_is_middleburys_disparity():
    disparity = skimage.data.stereo_motorcycle()[2]
    focal, baseline, offset = 994.978, 0.193001, 31.086
    K0, K1 = (np.array([[focal, 0, 311.193 + dx], [0, focal, 254.877], [0, 0, 1]]) for dx in (0, offset))
    blank = np.zeros(disparity.shape, np.uint8)
    view0 = padded_view(blank, focal * baseline / (disparity + offset), K0, (768, 512))
    pair = make_pair(view0, padded_view(blank, blank, K1, (768, 512)), pose(np.eye(3), [-baseline, 0, 0]), RNG)
    y, x = np.mgrid[:500, :741]
    moved, known = warp(pair, np.dstack([x, y]).astype(np.float32)), np.isfinite(disparity)
    np.testing.assert_array_equal(moved.known, known)
    np.testing.assert_allclose(np.asarray(moved.points)[known], np.dstack([x - disparity, y])[known], atol=2e-3)


@pytest.fixture(scope="module")
def pair(views):
    holed = views[0].depth * (RNG.random(views[0].depth.shape) > 0.1)
    view0 = padded_view(views[0].image, holed, scenery.K, (352, 288))
    return make_pair(
        view0, padded_view(views[3].image, views[3].depth, scenery.K, (384, 256)), scenery.relative(views, 0, 3), RNG
    )


def plain_depth(view, x, y):
    if not (-0.5 <= x < view.size[1] - 0.5 and -0.5 <= y < view.size[0] - 0.5):
        return 0
    depth = np.pad(view.depth[: view.size[0], : view.size[1]].astype(float), 1, "edge")
    left, top = int(np.floor(x)), int(np.floor(y))
    four = depth[top + 1 : top + 3, left + 1 : left + 3]
    if four.max() < 1.05 * four.min():
        return 1 / (np.array([top + 1 - y, y - top]) @ (1 / four) @ np.array([left + 1 - x, x - left]))
    return depth[int(np.floor(y + 1.5)), int(np.floor(x + 1.5))]


def plain_warp(source, target, T, x, y):
    """The point in the target, or None, and whether the target sees it."""
    depth = plain_depth(source, x, y)
    u, v, z = target.K @ (T @ [*np.linalg.solve(source.K.astype(float), [x, y, 1]) * depth, 1])[:3]
    if not depth or z <= 0:
        return None, False
    seen = plain_depth(target, u / z, v / z)
    return np.array([u / z, v / z]), abs(z - seen) < 0.2 * seen


def test_coarse_truth_is_the_plain_one(pair):
    def nearest_cell(source, target, T, cell):
        point = plain_warp(source, target, T, *(8 * np.array(cell)))[0]
        return None if point is None else tuple(np.rint(point / 8).astype(int))

    expected = {}
    for cell in itertools.product(range(40), range(32)):
        there = nearest_cell(pair.view0, pair.view1, pair.T_0to1, cell)
        if there and nearest_cell(pair.view1, pair.view0, np.linalg.inv(pair.T_0to1), there) == cell:
            expected[cell[1] * 44 + cell[0]] = there[1] * 48 + there[0]
    truth = jax.device_get(coarse_truth(pair))
    assert len(expected) > 500
    assert {i: truth.index1[i] for i in np.flatnonzero(truth.valid)} == expected


def test_fine_truth_is_the_plain_one(pair):
    cells = jax.device_get(coarse_truth(pair))
    cell0 = np.flatnonzero(cells.valid)[::25]
    truth = jax.device_get(fine_truth(pair, cell0, cells.index1[cell0]))
    assert 0.3 < truth.valid.mean() < 0.8
    for (m, i), k in itertools.product(enumerate(cell0), range(64)):
        j = cells.index1[i]
        point, seen = plain_warp(
            pair.view0, pair.view1, pair.T_0to1, 8 * (i % 44) + k % 8 - 3.5, 8 * (i // 44) + k // 8 - 3.5
        )
        within = point - 8 * np.array([j % 48, j // 48]) + 3.5 if seen else np.full(2, -9)
        assert truth.valid[m, k] == np.all((np.rint(within) >= 0) & (np.rint(within) < 8))
        if truth.valid[m, k]:
            np.testing.assert_allclose(np.divmod(truth.index1[m, k], 8)[::-1] + truth.residual[m, k], within, atol=1e-3)


def test_soft_targets_peak_at_the_true_cell_and_only_far_cells_are_ruled_out(pair):
    truth = jax.device_get(coarse_truth(pair))
    cells, shares, seen = jax.device_get(jax.jit(lambda pair: soft_coarse_truth(pair, backward=False))(pair))
    np.testing.assert_allclose(shares[seen].sum(axis=1), 1, atol=1e-5)
    np.testing.assert_array_equal(
        cells[np.arange(len(cells)), shares.argmax(axis=1)][truth.valid], truth.index1[truth.valid]
    )
    assert not jax.jit(ruled_out)(pair, truth.index1)[truth.valid].any()
    assert jax.jit(ruled_out)(pair, np.abs(truth.index1 - 5 * 48))[truth.valid].mean() > 0.9
