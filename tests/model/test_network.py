import dataclasses
import re

import jax
import numpy as np
import pytest
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st

from eloftr_jax import InputError, ModelConfig, functional, load_weights
from eloftr_jax.matches import agreement, without_padding
from eloftr_jax.model.matching import match_cells
from tests.helpers import TINY, grey_pair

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
    cells = jax.jit(lambda: match_cells(config, d0, d1, "full", None))()
    s = f0.reshape(96, 32) @ f1.reshape(96, 32).T / 3.2
    expected = np.argwhere(scipy.special.softmax(s, 0) * scipy.special.softmax(s, 1) > 0.05)
    assert len(np.unique(expected[:, 0])) < len(expected)
    assert sorted(np.column_stack([cells.cell0[cells.valid], cells.cell1[cells.valid]]).tolist()) == expected.tolist()


def test_bfloat16_keeps_coordinates_in_float32(bundled):
    exact, fast = (functional.match(bundled, IMAGE0[None], IMAGE1[None], precision=p) for p in ("float32", "bfloat16"))
    assert fast.keypoints1.dtype == fast.confidence.dtype == np.float32
    assert 0.7 < agreement(without_padding(exact, 0), without_padding(fast, 0), tolerance=0.1) < 1


def lowered(platform, precision, size=(1152, 864)):
    weights = jax.eval_shape(
        lambda: functional.init(jax.random.key(0), ModelConfig(blocks=(1, 1, 1, 2), layers=1, fused=True))
    )
    image = jax.ShapeDtypeStruct((1, size[1], size[0]), np.float32)
    return (
        functional.match.trace(weights, image, image, precision=precision)
        .lower(lowering_platforms=(platform,))
        .as_text()
    )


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
