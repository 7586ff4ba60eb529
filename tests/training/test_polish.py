import cv2
import jax
import numpy as np
import pytest

from eloftr_jax import load_weights
from eloftr_jax.data.config import SyntheticConfig
from eloftr_jax.data.synthetic import synthetic_pair
from eloftr_jax.heads.dense import flow
from tests.helpers import SIZE, photo
from train import polish, stage
from train.polish_examples import examples_of


@pytest.fixture(scope="module")
def examples():
    weights, config = load_weights(), SyntheticConfig(rotation=20, tilt=30, photometric=0)
    rngs = map(np.random.default_rng, range(4))
    return [e for r in rngs for e in examples_of(weights, synthetic_pair(photo(), photo, config, SIZE, r), r)]


def mismatch(example, gain):
    """Between the warped image, and the own one read at `gain` times the shift."""
    points = np.float32(flow.grid((1, *example.visible.shape), 4) + gain * example.shift)
    own, warped = (cv2.GaussianBlur(np.float32(example.images[..., i]), (0, 0), 1) for i in (0, 1))
    missed = example.visible & (np.abs(example.shift).max(axis=-1) > 0.5)
    return np.abs(cv2.remap(own, points, None, cv2.INTER_LINEAR) - warped[::4, ::4])[missed]


def test_the_shift_is_what_the_warp_missed_in_every_mirrored_crop(examples):
    rng = np.random.default_rng(0)
    for group in (examples, [polish.draw(examples, rng) for _ in range(40)]):
        true, *others = (np.concatenate([mismatch(e, gain) for e in group]).mean() for gain in (1, 0, 2, [1, -1]))
        assert true < 0.8 * min(others)


def test_centred_crops_find_the_small_part_that_a_far_view_shares(examples, monkeypatch):
    monkeypatch.setattr(polish, "_SIDE", 32)
    visible = np.zeros_like(examples[0].visible)
    visible[10:12, 14:16] = True
    far, rng = [examples[0]._replace(visible=visible, shift=0 * examples[0].shift)], np.random.default_rng(0)
    always, never = (np.mean([polish.draw(far, rng, share).visible.any() for _ in range(50)]) for share in (1, 0))
    assert always == 1
    assert never < 0.5


def test_training_lowers_the_loss_and_resumes_to_the_same_weights(examples, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(stage, "_SAVE_EVERY", 30)
    monkeypatch.setattr(polish, "_SIDE", 48)
    monkeypatch.setattr(polish, "_BATCH", 2)
    whole = polish.fit(examples, 1, 100, tmp_path / "state.npz")
    first, *_, last = (float(line.split()[-1]) for line in capsys.readouterr().out.splitlines())
    assert last < first
    resumed = polish.fit(examples, 1, 100, tmp_path / "state.npz")
    assert not capsys.readouterr().out
    jax.tree.map(np.testing.assert_array_equal, whole, resumed)
