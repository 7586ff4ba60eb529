import dataclasses
import functools

import cv2
import jax
import numpy as np
import pytest
import skimage.data
from hypothesis import given, settings
from hypothesis import strategies as st

from eloftr_jax import InputError, ModelConfig, functional, load_weights
from eloftr_jax.matches import without_padding
from eloftr_jax.model.matching import PaddedMatches
from eloftr_jax.ops.geometry import transform
from eloftr_jax.ops.target import compiling_for
from eloftr_jax.projects.bundled.dense import flow
from eloftr_jax.projects.bundled.dense.candidates import Candidates
from eloftr_jax.projects.bundled.dense.consensus import judge
from eloftr_jax.projects.bundled.dense.head import _best_in_each_cell
from eloftr_jax.projects.bundled.dense.local_fit import Field, Trust, refit
from eloftr_jax.weights.layout import flatten, tensor_shapes
from tests.helpers import TINY, errors, grey_pair

IMAGE0, IMAGE1 = (image.astype(np.float32) / 255 for image in grey_pair())


@pytest.fixture(scope="module")
def weights():
    return load_weights(align=False)


def match(weights, image0, image1, **options):
    return without_padding(functional.match(weights, image0[None], image1[None], **options), 0)


@jax.jit
def fitted(u, v, weight):
    ones = np.ones(weight.shape, np.float32)
    field = Field(u, v, *4 * [0 * ones])
    for tolerance in (100, 100, 100, 10, 1, 0.1):
        field, _ = refit(field, u, v, weight, Trust(tolerance * ones, 0 * ones, 0 * ones), 2, 3)
    return field


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6))
def test_the_fit_finds_an_affine_field_past_outliers_and_cells_without_weight(seed):
    rng = np.random.default_rng(seed)
    A, (y, x) = rng.uniform(-1, 1, (2, 3)), np.mgrid[:12, :14]
    u, v = truth = np.einsum("ij,jhw->ihw", A, [x, y, np.ones_like(x)])[:, None].astype(np.float32)
    outlier, ignored = (x + 3 * y) % 11 == 0, (x + y) % 7 == 1
    field = fitted(u + 40 * outlier + 0.3 * ignored, v, np.float32(~ignored[None]))
    np.testing.assert_allclose(np.array(field[:2])[:, 0, ~outlier], truth[:, 0, ~outlier], atol=0.01)
    assert np.abs(np.array(field[2:])[:, 0, ~outlier] - A[:, :2].reshape(4, 1)).max() < 0.01


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6))
def test_each_cell_keeps_the_first_of_its_most_confident_matches(seed):
    rng = np.random.default_rng(seed)
    cell, confidence, valid = rng.integers(0, 12, 30), rng.integers(0, 3, 30) / np.float32(2), rng.random(30) < 0.7
    points0 = 8 * np.column_stack([cell % 4, cell // 4]) + rng.uniform(-3.9, 3.9, (30, 2))
    found = PaddedMatches(np.where(valid[:, None], points0, -99), points0, confidence, valid)
    batch = jax.tree.map(lambda x: np.stack([x[::-1], x]), found)
    winner, filled = (x[1] for x in jax.jit(_best_in_each_cell, static_argnums=1)(batch, (3, 4)))
    rivals = [np.flatnonzero(valid & (cell == slot)) for slot in range(12)]
    assert filled.tolist() == [len(r) > 0 for r in rivals]
    assert winner[filled].tolist() == [r[confidence[r].argmax()] for r in rivals if len(r)]


@functools.cache
def misses_under_a_zoom(swapped, **stages):
    wide = skimage.data.camera()[60:316, 100:420] / np.float32(255)
    H = np.vstack([cv2.getRotationMatrix2D((160, 100), 20, 2.5), [0, 0, 1]])
    close = cv2.warpPerspective(wide, H, (320, 256))
    images, H = ((close, wide), np.linalg.inv(H)) if swapped else ((wide, close), H)
    found = match(load_weights(align=False, **stages), *images)
    return np.linalg.norm(transform(H, found.keypoints0) - found.keypoints1, axis=1)


@pytest.mark.parametrize("swapped", [False, True])
def test_consensus_finds_far_more_than_mutual_matching_under_a_zoom(swapped):
    with_it, without = (
        misses_under_a_zoom(swapped, consensus=on, polish=False) < (2 if swapped else 5) for on in (True, False)
    )
    assert with_it.sum() > 1.5 * without.sum() > 0
    assert with_it.mean() > 0.6


@pytest.mark.parametrize("swapped", [False, True])
def test_polish_finds_as_many_and_halves_their_error(swapped):
    with_it, without = (misses_under_a_zoom(swapped, consensus=True, polish=on) for on in (True, False))
    assert len(with_it) >= len(without)
    assert np.median(with_it) < 0.5 * np.median(without)


def test_unrelated_photos_give_next_to_nothing(weights):
    photos = [getattr(skimage.data, name)()[:256, :320] / np.float32(255) for name in ("camera", "brick", "coins")]
    assert max(len(match(weights, photos[i], photos[i - 1])) for i in range(3)) < 15


def test_matches_are_one_to_a_cell_in_order_and_above_the_threshold(weights):
    found = match(weights, IMAGE0, IMAGE1)
    assert len(found) > 500
    assert np.mean(errors(found) < 1) > 0.95
    assert (np.diff(np.floor(found.keypoints0 / 8 + 0.5) @ [1, 1000]) > 0).all()
    cut = float(np.median(found.confidence))
    assert match(weights, IMAGE0, IMAGE1, threshold=cut).confidence.min() > cut > found.confidence.min()


@pytest.mark.parametrize("widths", [(224, 224), pytest.param((224, 192), marks=pytest.mark.slow)], ids=str)
def test_padding_and_batch_mates_change_nothing(weights, widths):
    crops = IMAGE0[:128, :160], IMAGE1[:160, :128]
    images = [np.random.default_rng(0).random((2, 192, width), np.float32) for width in widths]
    for image, crop in zip(images, crops, strict=True):
        image[1, -1] = np.nan
        image[1, : crop.shape[0], : crop.shape[1]] = crop
    sizes = [np.array([(64, 96), crop.shape]) for crop in crops]
    alone, padded = match(weights, *crops), without_padding(functional.match(weights, *images, *sizes), 1)
    assert len(alone) > 80
    # Two points of a cell can be equally confident to the last bit, and rounding then picks between them.
    np.testing.assert_allclose(padded.confidence, alone.confidence, atol=1e-3)
    moved = (
        np.abs(np.hstack([padded.keypoints0 - alone.keypoints0, padded.keypoints1 - alone.keypoints1])).max(1) > 0.01
    )
    assert moved.sum() <= 2
    np.testing.assert_allclose(padded.confidence[moved], alone.confidence[moved], atol=1e-6)
    np.testing.assert_allclose(*((x.keypoints1 - x.keypoints0)[moved] for x in (padded, alone)), atol=0.3)


@pytest.mark.slow
def test_an_accelerator_gets_the_rounds_in_a_straight_line_with_the_same_verdicts(weights):
    config = dataclasses.replace(weights.config, consensus=(1, 2, 4, 3), exchanges=(3,))
    rng, cells = np.random.default_rng(0), np.asarray(flow.grid((1, 9, 11), 8))
    noise = Candidates(*(0.3 * rng.standard_normal((2, 1, 9, 11, c), np.float32) for c in (2, 2, 1, 8, 16, 1)))
    given = [Candidates(*x) for x in zip(*noise._replace(points1=noise.points1 + cells), strict=True)]
    results = []
    for platform in ("cpu", "tpu"):
        with compiling_for(platform):
            traced = jax.jit(lambda x: judge(config, weights.variables["params"], x, (None, None))).trace(given)
        assert ("scan[" in str(traced.jaxpr)) == (platform == "cpu")
        results.append(traced.lower().compile()(given))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-3), *results)


@pytest.mark.slow
def test_gradients_reach_both_images_and_not_their_padding_under_vmap(weights):
    images = np.stack([np.pad(image[:96, :128], ((0, 32), (0, 0))) for image in (IMAGE0, IMAGE1)])[None, :, None]
    size = np.array([[96, 128]])
    # Later rounds are the same code, and only add to the compiling.
    params = weights.variables["params"]
    stage = params["consensus"] | {f"{name}1": params["consensus"][f"{name}3"] for name in ("exchange", "look")}
    config = dataclasses.replace(
        weights.config, consensus=weights.config.consensus[:2], exchanges=(1,), wide_polish=False
    )
    weights = weights.replace(config=config, variables={"params": params | {"consensus": stage}})

    def total(pair):
        found = functional.match(weights, *pair, size, size)
        return found.confidence.sum() + (found.keypoints1 - found.keypoints0).sum()

    gradient = np.asarray(jax.jit(jax.vmap(jax.grad(total)))(images))[0, :, 0]
    assert np.isfinite(gradient).all()
    assert gradient[:, :96].any(axis=(1, 2)).all()
    assert not gradient[:, 96:].any()


@pytest.mark.slow
def test_bfloat16_features_leave_the_stage_in_float32(weights):
    fast = match(weights, IMAGE0[:128, :160], IMAGE1[:128, :160], precision="bfloat16")
    assert fast.keypoints1.dtype == fast.confidence.dtype == np.float32
    assert len(fast) > 125
    assert np.mean(errors(fast) < 1) > 0.95


def test_the_layout_is_that_of_the_network_and_can_be_left_out(cli, tmp_path):
    config = dataclasses.replace(TINY, consensus=(1, 2), exchanges=(1,), polish=2)
    made = jax.eval_shape(lambda: functional.init(jax.random.key(0), config))
    zeros = jax.tree.map(lambda x: np.zeros(x.shape), made)
    assert {name: x.shape for name, x in flatten(zeros).items()} == tensor_shapes(config)
    # The stages' parameters are made from a list, so only running them shows that it fits their layers.
    assert jax.eval_shape(functional.match, made, *np.zeros((2, 1, 64, 64), np.float32)).valid.shape == (1, 64)
    with pytest.raises(InputError, match="positive spacings"):
        ModelConfig(consensus=(1, 0))
    with pytest.raises(InputError, match="between rounds"):
        ModelConfig(consensus=(1, 2), exchanges=(2,))
    with pytest.raises(InputError, match="polish needs consensus"):
        ModelConfig(polish=1)
    for flag, gone in (("--no-consensus", {"consensus", "polish"}), ("--no-polish", {"polish"})):
        cli("convert", "bundled", path := tmp_path / f"{len(gone)}.safetensors", flag)
        whole, bare = flatten(load_weights()), flatten(load_weights(path))
        assert {name.split("/")[1] for name in whole.keys() - bare.keys()} == gone
