import dataclasses
import functools
import itertools
import re

import cv2
import jax
import numpy as np
import pytest
import scipy.special
import skimage.data
from hypothesis import given, settings
from hypothesis import strategies as st

from eloftr_jax import InputError, ModelConfig, functional, load_weights
from eloftr_jax.data.truth import coarse_truth
from eloftr_jax.evaluation.seeded import seeded_weights
from eloftr_jax.matches import agreement, without_padding
from eloftr_jax.model import stacking
from eloftr_jax.model.network import EfficientLoFTR
from eloftr_jax.ops.precision import features_in
from eloftr_jax.ops.target import compiling_for
from eloftr_jax.weights.layout import tensor_shapes, unflatten
from tests import scenery
from tests.helpers import TINY, errors, grey_pair

IMAGE0, IMAGE1 = (image.astype(np.float32) / 255 for image in grey_pair())
SHAPES = (128, 160), (160, 128)


@pytest.fixture(scope="module")
def bundled():
    return load_weights()


@settings(max_examples=6)
@given(seed=st.integers(0, 10**6), slot=st.integers(0, 1))
def test_padding_and_batch_mates_change_nothing(bundled, seed, slot):
    crops = IMAGE0[: SHAPES[0][0], : SHAPES[0][1]], IMAGE1[: SHAPES[1][0], : SHAPES[1][1]]
    alone = without_padding(functional.match(bundled, crops[0][None], crops[1][None]), 0)

    rng = np.random.default_rng(seed)
    images = [rng.random((2, 192, width), np.float32) for width in (224, 192)]
    sizes = [32 * rng.integers(1, 7, (2, 2)) for _ in crops]
    for image, size, crop in zip(images, sizes, crops, strict=True):
        image[slot, -1] = np.nan
        image[slot, : crop.shape[0], : crop.shape[1]], size[slot] = crop, crop.shape
    padded = without_padding(functional.match(bundled, *images, *sizes), slot)
    assert len(alone) > 80
    assert agreement(alone, padded) == 1
    np.testing.assert_allclose(padded.confidence, alone.confidence, atol=1e-3)


def test_every_cell_can_match_and_the_rest_is_zero(tiny_weights):
    weights = tiny_weights.replace(config=dataclasses.replace(TINY, border=0, unit_descriptors=True))
    noise = np.random.default_rng(0).random((1, 64, 96), np.float32)
    assert functional.match(weights, noise, noise, threshold=0.0).valid.sum() == 8 * 12
    none = functional.match(weights, noise, noise, threshold=1.0)
    assert not any(np.any(x) for x in jax.tree.leaves(none))


def test_without_mutual_matching_every_confident_entry_is_kept():
    config = dataclasses.replace(TINY, mutual=False, threshold=0.05, border=0)
    rng = np.random.default_rng(0)
    f0, f1 = rng.standard_normal((2, 1, 8, 12, 32), np.float32) * 1.5
    d0, d1 = (functional.Descriptors(f, None, None) for f in (f0, f1))
    cells = jax.jit(lambda: functional.PaperHead(config, functional.Mode()).match_cells(d0, d1))()
    s = f0.reshape(96, 32) @ f1.reshape(96, 32).T / 3.2
    expected = np.argwhere(scipy.special.softmax(s, 0) * scipy.special.softmax(s, 1) > 0.05)
    assert len(np.unique(expected[:, 0])) < len(expected)
    assert sorted(np.column_stack([cells.cell0[cells.valid], cells.cell1[cells.valid]]).tolist()) == expected.tolist()


@pytest.mark.parametrize("limit", [{"pixel_threshold": 0.3}, {"relative_pixel_threshold": 0.8}], ids=str)
def test_stage_one_drops_the_matches_that_it_doubts(limit):
    bundled = load_weights(consensus=False)

    def points(**changes):
        settings = {"align": False, "pixel_threshold": 0.0, "relative_pixel_threshold": 0.0, "sparse_share": 0.0}
        weights = bundled.replace(config=dataclasses.replace(bundled.config, **settings | changes))
        found = without_padding(functional.match(weights, IMAGE0[None], IMAGE1[None]), 0)
        return set(map(tuple, found.keypoints0.tolist())), np.mean(errors(found) < 0.5)

    (every, before), (some, after) = points(), points(**limit)
    assert len(some & every) > 0.99 * len(some) > 50
    assert after > before + 0.05


def test_stage_one_spares_a_pair_that_it_would_leave_sparse_whatever_its_padding():
    weights, size = load_weights(align=False, consensus=False), np.array([IMAGE0.shape])
    images = [np.pad(image, ((0, 64), (0, 64)))[None] for image in (IMAGE0, IMAGE1)]

    def share_matched(sparse_share):
        changed = weights.replace(config=dataclasses.replace(weights.config, sparse_share=sparse_share))
        return float(functional.match(changed, *images, size, size).valid.sum() / (IMAGE0.size / 64))

    sharp = share_matched(0.0)
    assert share_matched(0.95 * sharp) == sharp
    assert share_matched(1.05 * sharp) > 1.2 * sharp


@pytest.mark.parametrize(("third", "name"), list(enumerate(["gravel", "camera", "astronaut"])))
@pytest.mark.parametrize("consensus", [pytest.param(True, marks=pytest.mark.slow), False])
def test_the_network_alone_follows_every_shift_within_a_cell(third, name, consensus):
    weights, photo = load_weights(align=False, consensus=consensus), getattr(skimage.data, name)()
    photo = (photo if photo.ndim == 2 else cv2.cvtColor(photo, cv2.COLOR_RGB2GRAY)) / np.float32(255)
    height, width = IMAGE0.shape
    for shift in list(itertools.product(range(8), repeat=2))[third::3]:
        images = (photo[None, 100 - y :, 100 - x :][:, :height, :width] for x, y in ((0, 0), shift))
        found = without_padding(functional.match(weights, *images), 0)
        assert len(found) > 150
        assert np.mean(np.linalg.norm(found.keypoints1 - found.keypoints0 - shift, axis=1) < 0.5) >= 0.95


def test_bfloat16_keeps_coordinates_in_float32(bundled):
    exact, fast = (functional.match(bundled, IMAGE0[None], IMAGE1[None], precision=p) for p in ("float32", "bfloat16"))
    assert fast.keypoints1.dtype == fast.confidence.dtype == np.float32
    assert 0.7 < agreement(without_padding(exact, 0), without_padding(fast, 0), tolerance=0.1) < 1


@functools.cache
def lowered(platform, precision, size=(1152, 864)):
    config = ModelConfig(blocks=(1, 1, 1, 2), layers=1, fused=True)
    weights = unflatten(config, {name: np.zeros(shape, np.float32) for name, shape in tensor_shapes(config).items()})
    image = jax.ShapeDtypeStruct((1, size[1], size[0]), np.float32)
    return lowered_for(platform, weights, image, image, precision=precision).as_text()


def lowered_for(platform, *inputs, **options):
    with compiling_for(platform.replace("cuda", "gpu")):
        return functional.match.trace(*inputs, **options).lower(lowering_platforms=(platform,))


@pytest.mark.parametrize("platform", ["tpu", "cuda"])
def test_accelerators_get_native_convolutions_and_exact_products(platform):
    text = lowered(platform, "float32")
    products = [line for line in text.splitlines() if re.search(r"stablehlo\.(dot_general|convolution)", line)]
    assert sum("convolution" in line for line in products) >= 9
    assert all("HIGHEST" in line for line in products)


def test_no_array_grows_with_the_square_of_the_pixels():
    cells = 1152 * 864 // 64
    shapes = re.findall(r"tensor<([\dx]+)x[a-z]", lowered("cpu", "float32"))
    assert max(np.prod([int(n) for n in shape.split("x")]) for shape in shapes) < cells**2 / 4


@pytest.mark.parametrize(
    "image", [np.zeros((1, 60, 64), np.float32), np.zeros((64, 64), np.float32), np.zeros((1, 64, 64), np.uint8)]
)
def test_images_that_the_network_cannot_take_are_refused(tiny_weights, image):
    with pytest.raises(InputError, match="images must be"):
        functional.encode(tiny_weights, image)


def test_config_is_frozen_hashable_and_checked():
    assert len({ModelConfig(), ModelConfig(), TINY}) == 2
    with pytest.raises(dataclasses.FrozenInstanceError):
        TINY.layers = 2
    with pytest.raises(InputError, match="multiple of heads"):
        ModelConfig(heads=7)


def test_a_module_obeys_its_own_mode(tiny_weights):
    image = np.zeros((1, 64, 64), np.float32)
    for precision, exact in (("float32", True), ("tensorfloat32", False)):
        model = functional.EfficientLoFTR(tiny_weights.config, functional.Mode(precision=precision))
        with compiling_for("gpu"):
            text = jax.jit(model.apply).trace(tiny_weights.variables, image, image).lower(lowering_platforms=("cuda",))
        assert {"HIGHEST" in line for line in text.as_text().splitlines() if "stablehlo.convolution" in line} == {exact}


def test_tensorfloat32_rounds_features_and_leaves_geometry_exact():
    def products(text):
        return [line for line in text.splitlines() if re.search(r"stablehlo\.(dot_general|convolution)", line)]

    lines = products(lowered("cuda", "tensorfloat32"))
    # Before 0.11, only the default precision reaches the tensor cores in every product.
    wanted = "HIGH" if jax.__version_info__ >= (0, 11) else "DEFAULT"
    assert {x for line in lines if "convolution" in line for x in re.findall(r"HIGHEST|HIGH|DEFAULT", line)} == {wanted}
    assert all("HIGHEST" in line for line in products(lowered("cuda", "float32")))
    with features_in("tensorfloat32"):
        pair = jax.tree.map(jax.numpy.asarray, scenery.small_pair(scenery.render_views(), 0, 1))
        geometry = products(jax.jit(coarse_truth).trace(pair).lower(lowering_platforms=("cuda",)).as_text())
    assert geometry
    assert all("HIGHEST" in line for line in geometry)


@pytest.mark.parametrize("platform", ["tpu", "cuda"])
def test_accelerators_never_wait_for_the_host_or_meet_a_kernel_of_ours(bundled, platform):
    image = jax.ShapeDtypeStruct((2, 480, 640), np.float32)
    text = lowered_for(platform, bundled, image, image).compiler_ir("hlo").as_hlo_text()
    assert "eloftr_" not in re.sub(r"eloftr_jax", "", text)
    # What remains of a choice by platform has one branch, which the compiler inlines.
    assert not re.search(r"branch_computations=\{[^}]*,|true_computation", text)


def test_sizes_in_steps_of_eight_do_not_depend_on_their_bucket(bundled):
    size, found = np.array([[120, 136]]), []
    for height, width in ((128, 160), (192, 224)):
        padded = (np.pad(x[:120, :136], ((0, height - 120), (0, width - 136)))[None] for x in (IMAGE0, IMAGE1))
        found.append(without_padding(functional.match(bundled, *padded, size, size), 0))
    assert len(found[0]) > 80
    assert agreement(*found) == 1


def test_a_scan_over_equal_layers_changes_nothing(monkeypatch):
    weights = seeded_weights(dataclasses.replace(TINY, blocks=(1, 1, 1, 3), layers=2))
    images = IMAGE0[None, :64, :96], IMAGE1[None, :64, :96]
    sizes = np.array([[[64, 64]], [[32, 96]]])

    def value(params):
        model = EfficientLoFTR(weights.config, functional.Mode(train=True))
        (d0, d1), statistics = model.apply(
            weights.variables | {"params": params}, *images, *sizes, mutable="batch_stats"
        )
        return jax.numpy.sin(d0.coarse).mean() + jax.numpy.sin(d1.coarse).mean(), statistics

    results = []
    for repeats in (2, 99):
        monkeypatch.setattr(stacking, "_SCAN_FROM", repeats)
        monkeypatch.setattr(stacking.compiler, "wants_loops", lambda: True)
        traced = jax.jit(jax.value_and_grad(lambda p: value(p), has_aux=True)).trace(weights.variables["params"])
        assert ("scan" in str(traced.jaxpr)) == (repeats == 2)
        results.append(traced.lower().compile()(weights.variables["params"]))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5, rtol=1e-3), *results)
