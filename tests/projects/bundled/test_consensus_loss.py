import dataclasses

import numpy as np
import pytest

from eloftr_jax import InputError, Pair, functional, load_weights, save_weights, train
from eloftr_jax.data.config import DataConfig
from eloftr_jax.ops.geometry import translation
from eloftr_jax.projects.bundled.training import LossConfig, TrainConfig
from eloftr_jax.training.config import OptimizerConfig
from eloftr_jax.weights.layout import flatten, tensor_shapes, unflatten
from tests.helpers import TINY, photo
from train.grow import with_consensus, with_exchanges, with_polish


def test_adding_exchanges_keeps_the_old_rounds_and_copies_the_last():
    config, rng = dataclasses.replace(TINY, consensus=(1, 2)), np.random.default_rng(0)
    before = {name: rng.random(shape, np.float32) for name, shape in tensor_shapes(config).items()}
    grown = with_exchanges(unflatten(config, before), (2,), again=1)
    after = flatten(grown)
    assert grown.config.consensus == (1, 2, 2)
    assert {name: x.shape for name, x in after.items()} == tensor_shapes(grown.config)
    for name, x in before.items():
        for place in (name, name.replace("round1", "round2")):
            np.testing.assert_array_equal(after[place], x[..., [0, 1, 1]] if "verdict" in name else x)
    with pytest.raises(InputError, match="without exchanges"):
        with_exchanges(grown, (1,))


@pytest.mark.slow
def test_both_stages_learn_through_train_and_nothing_before_them_moves(tmp_path, tiny_weights):
    start = with_polish(with_consensus(functional.fuse(tiny_weights), (1,)), 1)
    save_weights(start, tmp_path / "start.safetensors")
    pair = Pair.from_homography(photo((96, 64)), photo((96, 64), 1, 2), translation(-1, -2))
    config = TrainConfig(
        init=str(tmp_path / "start.safetensors"),
        frozen=("backbone", "transformer", "fine"),
        data=DataConfig(size=(96, 64)),
        loss=LossConfig(coarse_weight=0, pixel_weight=0, subpixel_weight=0, consensus_weight=1, polish_weight=1),
        optimizer=OptimizerConfig(reference_batch=2, learning_rate=3e-3, warmup_steps=0, halve_at=()),
        batch_size=2,
        steps=20,
        log_every=1,
    )
    rows = []
    weights, _ = train(config, tmp_path / "run", data=[pair], callbacks=[lambda step, row, _: rows.append(row)])
    assert all(rows[-1][name] < 0.9 * rows[0][name] for name in ("consensus", "polish"))
    before, after = flatten(start), flatten(load_weights(weights))
    assert {n.split("/")[1] for n in before if not np.array_equal(before[n], after[n])} == {"consensus", "polish"}
