"""A run takes all its pairs, from any loader, or says why not."""

import json
import shutil
import signal

import grain
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from eloftr_jax import InputError, Pair, TrainConfig, functional, load_weights, train
from eloftr_jax.io.settings import read_settings
from eloftr_jax.ops.geometry import translation
from eloftr_jax.training.feed import open_feed
from eloftr_jax.training.optimizer import Progress, make_schedule, total_steps
from tests.helpers import photo

TINY = ["model={widths: [4, 4, 8, 16], blocks: [1, 1, 1, 1], layers: 0, heads: 1, fine_widths: [8, 8, 16]}"]
TINY += [
    "data={size: [64, 64], threads: 1}",
    "loss={pixel_weight: 0, subpixel_weight: 0}",
    "batch_size=2",
    "log_every=1",
]
PAIRS = [
    Pair.from_homography(photo((64, 64), 9 * i), photo((64, 64), 9 * i + 8), translation(-8, 0), number=i)
    for i in range(10)
]


def run(folder, *overrides, data=PAIRS, **more):
    return train(TrainConfig(), folder, overrides=[*TINY, *overrides], data=data, **more)


def numbers(data, pairs, batch_size=2):
    feed = open_feed(
        read_settings(TrainConfig, TrainConfig(), [*TINY, f"batch_size={batch_size}", "steps=9"]),
        None,
        None,
        data,
        None,
    )
    return np.concatenate([batch.extras["number"] for batch in feed.batches(pairs)]).tolist(), feed.pairs_per_epoch


def test_the_data_and_the_schedule_go_on_from_the_same_pair_under_a_new_batch_size():
    assert numbers(PAIRS, range(6, 18), 4)[0] == numbers(PAIRS, range(18))[0][6:]
    settings = "epochs=100", "optimizer={warmup_steps: 3, halve_at: [60], cooldown: 0.7}"
    old, new = (read_settings(TrainConfig, TrainConfig(batch_size=size), settings) for size in (2, 4))
    done = Progress(20, 40)
    assert total_steps(new, 10, done) == 20 + (1000 - 40) // 4
    steps = np.arange(0, 240, 20)
    rates = [[make_schedule(old, 10)(20 + 2 * x), make_schedule(new, 10, done)(20 + x) / 2] for x in steps]
    np.testing.assert_allclose(*np.transpose(rates), rtol=1e-4)


@pytest.mark.slow
def test_a_run_that_resumes_with_twice_the_batch_takes_the_rest(tmp_path):
    def stop(step, *_):
        if step == 8:
            signal.raise_signal(signal.SIGTERM)

    assert run(tmp_path, "epochs=4", callbacks=[stop]).weights is None
    assert run(tmp_path, "epochs=4", "batch_size=4").weights
    (last,) = (tmp_path / "checkpoints/last").iterdir()
    assert 40 <= json.loads((last / "record/metadata").read_text())["pairs"] < 44


def test_a_filtered_set_fills_every_batch_and_data_that_ends_is_an_error():
    filtered = grain.MapDataset.source(PAIRS).filter(lambda pair: pair.extras["number"] % 3 == 0)
    for data in (filtered, filtered.repeat(), filtered.to_iter_dataset()):
        taken = numbers(data, range(30))[0]
        assert (len(taken), set(taken)) == (30, {0, 3, 6, 9})

    class Once:
        def __init__(self):
            self.left = iter(PAIRS * 4)

        def __iter__(self):
            return self.left

    with pytest.raises(InputError, match="ended early"):
        numbers(Once(), range(30))
    with pytest.raises(InputError, match="leaves no pair"):
        numbers(filtered.filter(lambda _: False), range(2))


def test_pytorchs_sets_and_loaders():
    data = pytest.importorskip("torch.utils.data")

    class Stream(data.IterableDataset):
        def __iter__(self):
            return iter(PAIRS)

    loaders = [
        data.DataLoader(PAIRS, **x)
        for x in ({"batch_size": None}, {"batch_size": 3, "shuffle": True}, {"collate_fn": functional.stack})
    ]
    for source in (data.Subset(PAIRS, range(10)), *loaders, Stream(), data.DataLoader(Stream(), 4)):
        taken, epoch = numbers(source, range(10))
        assert sorted(taken) == [*range(10)]
        assert epoch == (18 if isinstance(getattr(source, "dataset", source), Stream) else 10)


def test_a_changed_optimiser_is_named_and_another_runs_steps_are_set_aside(tmp_path):
    run(tmp_path, "steps=2", "keep_every=1", optimizer=optax.adam(1e-3))
    with pytest.raises(InputError, match="the optimiser has changed"):
        run(tmp_path, "steps=4", optimizer=optax.chain(optax.clip(1.0), optax.adam(1e-3)))
    theirs = load_weights(tmp_path / "checkpoints/kept/2").variables["params"]["backbone"]["stage0_block0"]["conv"][
        "kernel"
    ]
    shutil.rmtree(tmp_path / "checkpoints/last")
    (tmp_path / "weights.safetensors").unlink()
    run(tmp_path, "steps=2", "keep_every=1", "seed=1", optimizer=optax.adam(1e-3))
    for place, same in (("kept/2", False), ("earlier/1/kept/2", True)):
        found = load_weights(tmp_path / "checkpoints" / place).variables["params"]["backbone"]["stage0_block0"]["conv"]
        assert np.array_equal(found["kernel"], theirs) == same


@pytest.mark.slow
@pytest.mark.parametrize(
    ("zero", "cause"), [(jnp.log, "the loss term risky was"), (jnp.sqrt, "not the gradient of backbone/")]
)
def test_a_step_that_is_not_finite_names_its_cause_and_can_be_repeated(tmp_path, zero, cause):
    def risky(outputs, batch):
        size = jnp.square(outputs.descriptors[0].coarse).mean(axis=(1, 2, 3))
        return zero(size - jax.lax.stop_gradient(size) * (batch.extras["number"] == 7))

    with pytest.raises(InputError, match=rf"{cause}.* on data\[7\]\. To repeat") as error:
        run(tmp_path, "epochs=1", "max_skipped=1", losses={"risky": (1.0, risky)})
    assert "learning_rate" not in str(error.value)
    (folder,) = (tmp_path / "failed").iterdir()
    assert 7 in Pair.load(folder / "batch.npz").extras["number"]
    assert not load_weights(folder, fused=False).config.fused
