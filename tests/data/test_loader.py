from collections import Counter

import cv2
import jax
import numpy as np
import pytest
import skimage.data
from hypothesis import given
from hypothesis import strategies as st

from eloftr_jax.data.config import DataConfig, SyntheticConfig
from eloftr_jax.data.loader import host_batches, pair_stream
from eloftr_jax.data.pair import Pair, padded_view
from eloftr_jax.data.sources import Source, make_source
from eloftr_jax.data.synthetic import synthetic_pair
from eloftr_jax.data.synthetic.appearance import CHANGES, through_filter
from eloftr_jax.data.synthetic.harder import harder
from eloftr_jax.data.truth import coarse_truth
from eloftr_jax.ops.geometry import pose, turn
from tests.helpers import photometric_error

NUMBERS = Source(7, lambda scene, rng: np.array([scene, rng.integers(10**9)]), padded=False)
BLANK = Pair.from_homography(*np.zeros((2, 32, 32), np.uint8), np.eye(3))


def test_every_epoch_draws_each_scene_equally_often():
    stream = pair_stream(NUMBERS, pairs_per_scene=3, seed=0)
    first, second = (np.array(list(stream[start : start + 21])) for start in (0, 21))
    assert Counter(first[:, 0]) == Counter(second[:, 0]) == dict.fromkeys(range(7), 3)
    assert first[:, 0].tolist() != second[:, 0].tolist()
    assert len({*first[:, 1], *second[:, 1]}) == 42


@given(hosts=st.sampled_from([1, 2, 4]), start=st.integers(0, 8), threads=st.integers(1, 3))
def test_a_steps_batch_is_the_same_from_any_start_on_any_hosts(hosts, start, threads):
    stream = pair_stream(NUMBERS, 3, seed=1)
    pairs = stream.map(lambda numbers: BLANK._replace(extras=numbers))
    shares = [[x.extras for x in host_batches(pairs, 4, range(4 * start, 40), i, hosts, threads)] for i in range(hosts)]
    joined = np.stack(shares, axis=2).reshape(-1, 2)
    np.testing.assert_array_equal(joined, list(stream[4 * start : 40]))


@pytest.mark.parametrize("rendered", [0, 1])
def test_synthetic_truth_is_exact(rendered):
    rng, config = np.random.default_rng(0), SyntheticConfig(rendered=rendered, photometric=0)
    pairs = [synthetic_pair(skimage.data.camera(), skimage.data.gravel, config, (192, 192), rng) for _ in range(6)]
    nudges = [(0, 0), (0.3, 0), (-0.3, 0), (0, 0.3), (0, -0.3)]
    assert np.argmin([sum(photometric_error(pair, nudge) for pair in pairs) for nudge in nudges]) == 0


def test_unrelated_pairs_have_no_true_match():
    pair = synthetic_pair(
        skimage.data.camera(), skimage.data.gravel, SyntheticConfig(unrelated=1), (64, 64), np.random.default_rng(0)
    )
    assert not jax.jit(coarse_truth)(pair).valid.any()


def test_held_out_photos_are_never_read_for_training():
    read = []

    class Photos(list):
        scenes, path = (), "photos"

        def __getitem__(self, index):
            read.append(index)
            return {"image": cv2.imencode(".png", skimage.data.camera()[:64, :64])[1].tobytes()}

    for part, expected in (("most", set(range(22)) - {0, 20}), ("held_out", {0, 20})):
        read.clear()
        source = make_source(
            Photos(range(22)), DataConfig(size=(32, 32), synthetic=SyntheticConfig(rendered=0.5)), part
        )
        list(pair_stream(source, 1, 0)[: source.scenes])
        assert set(read) == expected


@pytest.mark.parametrize("change", CHANGES, ids=lambda change: change.__name__)
def test_changes_of_appearance_alter_the_picture_and_move_nothing(change):
    image, rng = skimage.data.camera()[100:356, 100:356] / np.float32(255), np.random.default_rng(0)
    changed = [np.clip(change(image, rng), 0, 1).astype(np.float32) for _ in range(8)]
    assert np.mean([np.abs(x - image).mean() for x in changed]) > 0.003

    def edges(x):
        return np.hypot(cv2.Sobel(x, -1, 1, 0), cv2.Sobel(x, -1, 0, 1))

    assert np.abs(cv2.phaseCorrelate(edges(image), sum(map(edges, changed)))[0]).max() < 0.3


def test_a_colour_filter_can_turn_an_edge_around_and_keeps_the_range():
    photo, rng = np.zeros((64, 64, 3), np.uint8), np.random.default_rng(0)
    photo[:, :32], photo[:, 32:] = (90, 140, 230), (170, 90, 60)
    greys = np.array([through_filter(photo, rng)[0, [0, -1]] for _ in range(50)])
    assert 10 < (greys[:, 0] > greys[:, 1]).sum() < 45
    assert not np.isin(greys, [0, 255]).any()


@pytest.mark.parametrize("rendered", [0, 1])
def test_colour_photos_give_grey_pairs_with_truth(rendered):
    config, rng = SyntheticConfig(rendered=rendered, appearance=1), np.random.default_rng(0)
    pairs = [synthetic_pair(skimage.data.astronaut(), skimage.data.coffee, config, (96, 64), rng) for _ in range(8)]
    assert {view.image.shape for pair in pairs for view in pair[:2]} == {(64, 96)}
    assert np.median([jax.jit(coarse_truth)(pair).valid.sum() for pair in pairs]) > 20


@pytest.mark.parametrize(("still", "least", "most"), [(0, 0, 6), (0.5, 8, 24), (1, 28, 30)])
def test_still_pairs_are_little_more_than_a_shift(still, least, most):
    config, rng = SyntheticConfig(still=still, hard=1), np.random.default_rng(0)
    pairs = [synthetic_pair(skimage.data.gravel(), skimage.data.brick, config, (64, 64), rng) for _ in range(30)]
    maps = np.array([pair.T_0to1[:2, :2] / pair.T_0to1[2, 2] for pair in pairs])
    assert least <= (np.abs(maps - np.eye(2)).max(axis=(1, 2)) < 0.17).sum() <= most


@pytest.mark.parametrize("degrees", [0, 90, 180, -90])
def test_a_harder_pair_stands_its_views_alike(degrees):
    K, rng = np.array([[100, 0, 63.5], [0, 100, 63.5], [0, 0, 1]]), np.random.default_rng(0)
    view, T = padded_view(skimage.data.camera()[:128, :128], np.ones((128, 128)), K, (128, 128)), turn(2, degrees)
    views = harder([view, view], pose(T, np.zeros(3)), SyntheticConfig(rotation=0, tilt=0, zoom=1), (64, 64), rng)
    np.testing.assert_allclose((views[1].K @ T @ np.linalg.inv(views[0].K))[:2, :2], np.eye(2), atol=1e-4)
