"""`functional.train_step` under JAX's transforms."""

import dataclasses
import functools
import re

import jax
import numpy as np
import optax
import pytest

from docs.examples import research
from eloftr_jax import functional
from eloftr_jax.evaluation.seeded import seeded_weights
from eloftr_jax.weights.layout import flatten
from tests.helpers import TINY
from tests.scenery import small_pair

MODEL = dataclasses.replace(TINY, blocks=(1, 1, 1, 1), layers=0)
LOSS = functional.LossConfig(min_true_windows=10)
COARSE = functional.LossConfig(pixel_weight=0, subpixel_weight=0)


@pytest.fixture(scope="module")
def batch(views):
    return functional.stack([small_pair(views, 0, 1, rows=64), small_pair(views, 2, 4, rows=32)])


@pytest.fixture(scope="module")
def weights():
    return functional.fuse(seeded_weights(MODEL))


def test_learning_rates_are_mapped_and_steps_are_scanned(weights, batch):
    def run(rate):
        optimizer = optax.chain(optax.adam(rate), optax.contrib.reduce_on_plateau())
        step = functools.partial(functional.train_step, batch=batch, optimizer=optimizer, config=COARSE)
        return jax.lax.scan(lambda state, _: step(state), functional.new_state(weights, optimizer), length=4)

    states, metrics = jax.jit(jax.vmap(run))(np.float32([0, 3e-3]))
    assert states.step.tolist() == [4, 4]
    assert np.ptp(metrics["loss"][0]) == 0
    assert metrics["loss"][1, -1] < 0.95 * metrics["loss"][1, 0]


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
def test_a_sharded_batch_sends_only_sums_and_gives_one_devices_result(batch, kind):
    weights, sgd = seeded_weights(MODEL), optax.sgd(0.1)
    spread = jax.device_put(batch, jax.NamedSharding(jax.make_mesh((2,), ("pairs",), (kind,)), jax.P("pairs")))
    gradient = jax.jit(jax.grad(lambda weights, batch: functional.loss(weights, batch, LOSS)[0]))
    step = jax.jit(
        lambda weights, batch: (
            functional.train_step(functional.new_state(weights, sgd), batch, sgd, config=LOSS)[0].weights
        )
    )
    for function in (gradient, step):
        program = function.lower(weights, spread).compile()
        assert set(re.findall(r"all-gather|all-reduce|all-to-all|collective-permute", program.as_text())) == {
            "all-reduce"
        }
        ours, alone = (
            np.concatenate([x.ravel() for x in flatten(w).values()])
            for w in (program(weights, spread), function(weights, batch))
        )
        assert np.linalg.norm(ours - alone) < 1e-3 * np.linalg.norm(alone)


def test_only_trainable_tensors_move_and_dropout_differs_by_step(tiny_weights, batch):
    config = dataclasses.replace(TINY, attention={"class": research.Gated, "rate": 0.5})
    weights, optimizer = functional.warm_start(tiny_weights, config).weights, optax.adamw(0.1, weight_decay=0.5)
    mode = functional.Mode(train=True, trainable=("*/gate/*", "backbone/stage3_block1/conv_norm/*"))
    step = jax.jit(functools.partial(functional.train_step, optimizer=optimizer, config=COARSE, mode=mode))
    state = step(functional.new_state(weights, optimizer), batch)[0]
    before, after = flatten(weights), flatten(state.weights)
    moved = {name for name in before if not np.array_equal(before[name], after[name])}
    assert moved == {name for name in before if "/gate/" in name or "stage3_block1/conv_norm" in name}
    losses = [step(state.replace(step=np.int32(number)), batch)[1]["loss"] for number in (1, 1, 2)]
    assert losses[0] == losses[1] != losses[2]
