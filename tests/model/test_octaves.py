import dataclasses

import cv2
import numpy as np
import pytest

from eloftr_jax import InputError, ModelConfig, functional, load_weights, save_weights
from eloftr_jax.weights.layout import flatten, unflatten
from eloftr_jax.weights.reference import check_expressible
from tests.helpers import grey_pair
from train.grow import with_octaves

IMAGE = grey_pair()[0][:128, :192].astype(np.float32) / 255


@pytest.fixture(scope="module")
def grown(tiny_weights, tmp_path_factory):
    rng, weights = np.random.default_rng(0), with_octaves(tiny_weights, 2)
    tensors = flatten(weights)
    tensors["params/octaves/merge1/kernel"] = rng.standard_normal((32, 32), np.float32)
    path = tmp_path_factory.mktemp("octaves") / "grown.safetensors"
    save_weights(unflatten(weights.config, tensors), path)
    return load_weights(path, fused=False)


def test_a_cell_gains_what_the_half_size_image_shows_in_its_place(tiny_weights, grown):
    images = IMAGE[None], cv2.resize(IMAGE, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)[None]
    whole, half = (functional.encode(tiny_weights, image) for image in images)
    both = functional.encode(grown, images[0])
    added = (half.coarse - half.coarse.mean(axis=(1, 2))) @ flatten(grown)["params/octaves/merge1/kernel"]
    np.testing.assert_allclose((both.coarse - whole.coarse)[:, ::2, ::2], added, atol=1e-4 * np.abs(added).max())
    np.testing.assert_allclose(both.quarter, whole.quarter, atol=1e-5)


def test_layer_features_are_those_of_the_images_own_sizes(grown):
    maps = functional.layer_features(grown, IMAGE[None], IMAGE[None, :64, :64])
    assert [x.shape[1:3] for x in maps["backbone/stage3_block0"]] == [(16, 24), (8, 8)]


def test_octaves_are_limited_and_do_not_pass_for_the_authors_network(grown):
    with pytest.raises(InputError, match="octaves must be"):
        dataclasses.replace(grown.config, octaves=4)
    with pytest.raises(InputError, match="cannot lose octaves"):
        with_octaves(grown, 1)
    with pytest.raises(InputError, match="octaves is 2"):
        check_expressible(ModelConfig(octaves=2), (), "the authors' code", "weights")
