import dataclasses
import functools
import re

import jax
import numpy as np
import optax
import pytest
import scipy.special

from eloftr_jax import functional
from eloftr_jax.data.pair import stack
from eloftr_jax.data.truth import Warp, coarse_truth, fine_truth
from eloftr_jax.ops.target import compiling_for
from eloftr_jax.projects.bundled.training import LossConfig, TrainConfig
from eloftr_jax.training.config import OptimizerConfig
from eloftr_jax.training.extra_losses import pick_loss
from eloftr_jax.training.optimizer import make_optimizer, make_schedule, total_steps
from eloftr_jax.training.step import AXIS, new_state, step_of
from eloftr_jax.weights.layout import flatten
from tests.helpers import TINY, window_features
from tests.scenery import small_pair
from train.grow import with_consensus, with_exchanges

SGD = optax.sgd(1.0)
CONFIG = TrainConfig(model=TINY, loss=LossConfig(min_true_windows=10, false_match_weight=1))


@functools.cache
def mapped(config, devices):
    return jax.pmap(step_of(config, SGD), AXIS, devices=jax.devices()[:devices])


def update(weights, batch, devices=2, **changes):
    config = dataclasses.replace(CONFIG, **changes)
    state = jax.tree.map(lambda x: np.stack([x] * devices), new_state(weights, SGD))
    batch = jax.tree.map(lambda x: x.reshape(devices, -1, *x.shape[1:]), batch)
    return jax.tree.map(lambda x: np.asarray(x)[0], mapped(config, devices)(state, batch))


def change(weights, state):
    before, after = (np.concatenate([x.ravel() for x in jax.tree.leaves(w)]) for w in (weights, state.weights))
    return after - before


def distance(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


@pytest.fixture(scope="module")
def batch(views):
    """The two pairs hold unequal padding and unequal numbers of true matches."""
    return stack([small_pair(views, 0, 1, rows=64), small_pair(views, 2, 4, rows=32)])


def test_two_devices_give_the_update_of_one_and_remat_changes_nothing(tiny_weights, batch):
    (two, metrics), (one, alone) = update(tiny_weights, batch), update(tiny_weights, batch, devices=1, remat=True)
    assert distance(change(tiny_weights, two), change(tiny_weights, one)) < 1e-3
    np.testing.assert_allclose(list(metrics.values()), list(alone.values()), rtol=1e-3)


@pytest.mark.slow
def test_accumulation_averages_the_gradients_and_bfloat16_follows_float32(tiny_weights, batch):
    def gradient(state):
        return change(tiny_weights.variables["params"], state.replace(weights=state.weights.variables["params"]))

    parts = [jax.tree.map(lambda x, i=i: x[[i, i]], batch) for i in (0, 1)]
    expected = np.mean([gradient(update(tiny_weights, part)[0]) for part in parts], axis=0)
    state, _ = update(tiny_weights, jax.tree.map(lambda x: x[[0, 1, 0, 1]], batch), accumulate=2, precision="bfloat16")
    assert all(x.dtype == np.float32 for x in jax.tree.leaves(state.weights))
    assert 1e-4 < distance(gradient(state), expected) < 0.35


def test_frozen_parameters_escape_weight_decay_too_and_the_rest_move_as_before(tiny_weights, batch):
    config, decaying = dataclasses.replace(CONFIG, frozen=("backbone/stage0", "fine")), optax.add_decayed_weights(0.5)
    optimizer = optax.chain(decaying, SGD)
    step = jax.vmap(step_of(config, optimizer), in_axes=(None, 0), axis_name=AXIS)
    state, _ = jax.jit(step)(new_state(tiny_weights, optimizer), jax.tree.map(lambda x: x[None], batch))
    before, unfrozen = flatten(tiny_weights), flatten(update(tiny_weights, batch)[0].weights)
    after = flatten(jax.tree.map(lambda x: x[0], state.weights))
    kept = [name for name in before if name.startswith(("params/backbone/stage0", "params/fine"))]
    moved = [name for name in before if name.startswith("params/") and name not in kept]
    assert kept
    assert all(np.array_equal(after[name], before[name]) for name in kept)
    steps = [
        np.concatenate([(w[n] - share * before[n]).ravel() for n in moved])
        for w, share in ((after, 0.5), (unfrozen, 1))
    ]
    assert distance(*steps) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("weight", [0, 1])
def test_a_stage_moves_only_under_a_loss_that_reaches_it(tiny_weights, batch, weight):
    weights = with_exchanges(with_consensus(tiny_weights, (1,)), (1,), again=1)
    loss = LossConfig(coarse_weight=1 - weight, pixel_weight=0, subpixel_weight=0, consensus_weight=weight)
    # Without the loss, decay is all that could move it.
    optimizer = optax.chain(optax.add_decayed_weights(1 - weight), optax.sgd(0.01))
    step = step_of(dataclasses.replace(CONFIG, loss=loss), optimizer)
    step, parts = jax.jit(jax.vmap(step, axis_name=AXIS)), jax.tree.map(lambda x: x[None], batch)
    state, first = step(jax.tree.map(lambda x: x[None], new_state(weights, optimizer)), parts)
    state, second = step(state, parts)
    before, after = flatten(weights), flatten(jax.tree.map(lambda x: x[0], state.weights))
    moved = {n.split("/")[1] for n in before if n.startswith("params") and not np.array_equal(before[n], after[n])}
    assert moved == ({"consensus"} if weight else {"backbone", "transformer"})
    assert not weight or second["consensus"] < first["consensus"]


@pytest.mark.parametrize("fault", ["no overlap", "no depth", "infinite pose", "nan pose"])
def test_pairs_without_truth_give_a_finite_step(tiny_weights, batch, fault):
    T = batch.T_0to1.copy()
    T[:, 0, 3] = {"no overlap": 1e3, "infinite pose": -np.inf, "nan pose": np.nan}.get(fault, 0)
    view0 = batch.view0._replace(depth=batch.view0.depth * (fault != "no depth"))
    state, metrics = update(tiny_weights, batch._replace(view0=view0, T_0to1=T))
    assert state.skipped == 0
    assert metrics["coarse"] == metrics["pixel"] == metrics["subpixel"] == 0
    assert np.isfinite(change(tiny_weights, state)).all()


def test_a_non_finite_step_is_skipped_and_counted(tiny_weights, batch):
    huge = jax.tree.map(lambda x: x * np.float32(1e30), tiny_weights)
    state, _ = update(huge, batch)
    assert (state.step, state.skipped, state.skipped_in_a_row) == (1, 1, 1)
    assert not change(huge, state).any()


def test_the_three_losses_are_the_plain_ones(tiny_weights, views):
    pair, mode = small_pair(views, 0, 1, rows=64), functional.Mode()
    truth = jax.device_get(jax.jit(coarse_truth)(pair))
    cell0, cell1 = np.flatnonzero(truth.valid), truth.index1[truth.valid]
    config = LossConfig(window_share=(len(cell0) - 0.5) / len(truth.valid))
    ours = jax.jit(lambda w, b: functional.loss(w, b, config, mode)[1][0])(tiny_weights, stack([pair]))
    pyramids = (functional.encode(tiny_weights, view.image[None] / np.float32(255)) for view in pair[:2])
    d0, d1 = functional.describe(tiny_weights, *pyramids)

    def focal(s, at, residual):
        p = np.clip((scipy.special.softmax(s, -1) * scipy.special.softmax(s, -2))[at], 1e-6, 1 - 1e-6)
        return np.mean(-0.25 * (1 - p) ** 2 * np.log(p) * np.prod(1 - 2 * np.abs(residual), axis=-1))

    f0, f1 = (np.asarray(d.coarse, float).reshape(-1, 32) for d in (d0, d1))
    assert ours["coarse"] == pytest.approx(focal(f0 @ f1.T / 3.2, (cell0, cell1), truth.residual[cell0]), rel=1e-3)

    (w0, sub0), (w1, sub1) = (np.split(w, [-8], -1) for w in window_features(TINY, d0, d1, cell0[None], cell1[None]))
    pixels = jax.device_get(jax.jit(fine_truth)(pair, cell0, cell1))
    (m, k), residual = np.nonzero(pixels.valid), pixels.residual[pixels.valid]
    row, column = np.divmod(pixels.index1[m, k], 8)
    assert ours["pixel"] == pytest.approx(focal(w0 @ w1.mT / 64, (m, k, 10 * row + column + 11), residual), rel=1e-3)

    products = (sub0 @ sub1.mT).reshape(-1, 64, 10, 10) / 8**0.5 / 10
    steps = np.array([(x, y) for y in (-1, 0, 1) for x in (-1, 0, 1)])
    heat = scipy.special.softmax([products[m, k, row + y, column + x] for x, y in steps], axis=0)
    assert ours["subpixel"] == pytest.approx(np.square(heat.T @ steps - residual).sum(axis=1).mean(), rel=1e-3)
    assert ours["loss"] == pytest.approx(ours["coarse"] + ours["pixel"] + 0.25 * ours["subpixel"])


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_lowered_step_has_exact_geometry_and_no_cells_by_cells_matrix(tiny_weights, batch, platform):
    def grown(x):
        return jax.ShapeDtypeStruct((1, 832, 832) if x.shape[1:] == (64, 96) else (1, *x.shape[1:]), x.dtype)

    config = dataclasses.replace(CONFIG, precision="bfloat16")
    step = jax.vmap(step_of(config, SGD), (None, 0), axis_name=AXIS)
    shapes = jax.tree.map(lambda x: x.update(shape=(1, *x.shape)), jax.tree.map(grown, batch))
    with compiling_for({"cuda": "gpu"}.get(platform, platform)):
        text = jax.jit(step).trace(new_state(tiny_weights, SGD), shapes).lower(lowering_platforms=(platform,)).as_text()
    sizes = [np.prod([int(n) for n in shape.split("x")]) for shape in set(re.findall(r"tensor<([\dx]+)x[a-z]", text))]
    assert max(sizes) < 104**4 / 4
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    geometry = [line for line in products if re.search(r"[x<][34]x[34]xf32", line)]
    assert geometry
    assert all("HIGHEST" in line for line in geometry)
    # Any other at HIGHEST would cost a TPU six passes.
    assert [line for line in products if "HIGHEST" in line] == geometry


def test_without_fine_losses_the_step_has_no_fine_convolution(tiny_weights, batch):
    def text(config):
        gradient = jax.grad(lambda weights: functional.loss(weights, batch, config)[0])
        return jax.jit(gradient).lower(functional.fuse(tiny_weights)).as_text(debug_info=True)

    assert "fine/half/jit(fuse_level)" in text(LossConfig())
    assert "fine/half/jit(fuse_level)" not in text(LossConfig(pixel_weight=0, subpixel_weight=0))


@pytest.mark.parametrize("kind", ["adamw", "muon"])
def test_relative_updates_follow_each_tensors_scale_and_decay_does_not(kind):
    kernel, gradient = np.random.default_rng(0).standard_normal((2, 6, 4), np.float32)
    params = {"small": kernel, "large": 50 * kernel}

    def update(gradient, decay):
        config = TrainConfig(optimizer=OptimizerConfig(kind, relative=True, weight_decay=decay))
        optimizer = make_optimizer(config, optax.constant_schedule(0.1))
        return jax.jit(optimizer.update)(dict.fromkeys(params, gradient), optimizer.init(params), params)[0]

    step = update(gradient, 0)
    assert np.vdot(step["small"], gradient) < 0
    np.testing.assert_allclose(step["large"], 50 * step["small"], rtol=1e-4)
    np.testing.assert_allclose(update(0 * gradient, 0.5)["large"], -0.05 * params["large"], rtol=1e-4)


@pytest.mark.parametrize(("shift", "right"), [(2, True), (3, False), (9, False)])
def test_the_pick_loss_judges_the_best_pair_even_if_its_truth_is_outside_the_window(shift, right):
    pixels = np.argwhere(np.ones((8, 8)))[None, None, :, ::-1]
    truth = Warp(pixels + np.float32([shift, 0]), *np.ones((2, 1, 1, 64), bool))
    log_p = np.full((1, 1, 64, 100), -20, np.float32)
    log_p[0, 0, 8 * 4 + 1, 10 * 5 + 4] = -1  # From (1, 4) to (3, 4).
    log_p[0, 0, 0, 0] = 0  # The outer ring is never picked.
    loss = float(pick_loss(log_p, truth)[0, 0])
    assert abs(loss) < 0.02 if right else 2 < loss < 5


def test_the_schedule_is_the_authors():
    config, epoch = TrainConfig(), 368 * 100
    rate, steps = make_schedule(config, epoch), 2300
    assert total_steps(config, epoch) == 30 * steps
    at = [0, 3750, 7500, 8 * steps - 1, 8 * steps, 29 * steps]
    np.testing.assert_allclose([rate(step) for step in at], [2e-4, 1.1e-3, 2e-3, 2e-3, 1e-3, 2e-3 / 32], rtol=1e-5)


def test_the_cosine_schedule_falls_from_its_peak_to_zero():
    settings = OptimizerConfig(schedule="cosine", reference_batch=16, learning_rate=1.0, warmup_steps=100)
    rate = make_schedule(TrainConfig(optimizer=settings, steps=1100), 10)
    np.testing.assert_allclose([rate(step) for step in (0, 100, 600, 1100)], [0.1, 1, 0.5, 0], atol=1e-6)


def test_float_images_give_the_loss_of_bytes(tiny_weights, batch):
    total = jax.jit(lambda batch: functional.loss(tiny_weights, batch, mode=functional.Mode())[0])
    for scale in (1, 255):
        views = (view._replace(image=view.image * np.float32(scale / 255)) for view in batch[:2])
        np.testing.assert_allclose(total(functional.Pair(*views, *batch[2:])), total(batch), rtol=1e-3)
