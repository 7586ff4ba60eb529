"""Against the authors' PyTorch code, on seeded weights of the paper's size."""

import dataclasses

import jax
import numpy as np
import pytest
import tifffile
import torch

from eloftr_jax import Matcher, functional
from eloftr_jax.evaluation.seeded import shifted_pair
from eloftr_jax.matches import agreement, load_matches, without_padding
from eloftr_jax.model import refine
from eval.reference import build_reference, reference_matches
from tests.helpers import SIZE, as_shipped, finish, start, window_features

pytestmark = pytest.mark.filterwarnings("ignore:CUDA is not available")
IMAGE0, IMAGE1 = shifted_pair(*SIZE)


def assert_close(ours, theirs):
    np.testing.assert_allclose(ours, theirs, atol=2e-4 * np.abs(theirs).max())


def channels_last(tensor):
    return tensor.permute(0, 2, 3, 1).numpy()


@pytest.fixture(scope="module")
def stages(paper_weights):
    """The reference's results, and the outputs of its modules."""
    model, outputs = build_reference(paper_weights), {}
    for name, module in model.named_modules():
        module.register_forward_hook(lambda _, __, output, name=name: outputs.setdefault(name, []).append(output))
    data = {"image0": torch.tensor(IMAGE0)[None, None], "image1": torch.tensor(IMAGE1)[None, None]}
    with torch.inference_mode():
        model(data)
    return data, outputs


@pytest.fixture(scope="module")
def descriptors(paper_weights):
    weights = functional.fuse(paper_weights)
    return functional.describe(weights, *(functional.encode(weights, image[None]) for image in (IMAGE0, IMAGE1)))


def test_parameter_counts(paper_weights):
    def millions(weights):
        return sum(x.size for x in jax.tree.leaves(weights.variables["params"])) / 1e6

    assert round(millions(paper_weights), 1) == 16.0
    assert round(millions(functional.fuse(paper_weights)), 2) == 15.05


def test_every_layer_of_the_training_form(paper_weights, stages):
    ours, theirs = functional.layer_features(paper_weights, IMAGE0[None], IMAGE1[None]), stages[1]
    for stage, blocks in enumerate(paper_weights.config.blocks):
        for block in range(blocks):
            name = f"backbone.layer{stage}.{block}" if stage else "backbone.layer0"
            assert_close(np.concatenate(ours[f"backbone/stage{stage}_block{block}"]), channels_last(theirs[name][0]))
    for layer in range(8):
        name = f"transformer/{('self', 'cross')[layer % 2]}{layer // 2}"
        assert_close(np.concatenate(ours[name]), channels_last(torch.cat(theirs[f"loftr_coarse.layers.{layer}"])))
    for name, level in (("quarter", 2), ("half", 1)):
        assert_close(
            np.concatenate(ours[f"fine/{name}"]), channels_last(theirs[f"fine_preprocess.layer{level}_outconv2"][0])
        )


def test_coarse_matches_of_the_fused_form(paper_weights, stages, descriptors):
    data, outputs = stages
    for ours, theirs in zip(descriptors, outputs["loftr_coarse"][0], strict=True):
        assert_close(ours.coarse, channels_last(theirs))
    cells = jax.jit(lambda d: functional.PaperHead(paper_weights.config, functional.Mode()).match_cells(*d))(
        descriptors
    )
    np.testing.assert_array_equal(cells.cell0[cells.valid], data["i_ids"])
    np.testing.assert_array_equal(cells.cell1[cells.valid], data["j_ids"])
    np.testing.assert_allclose(cells.confidence[cells.valid], data["mconf"], atol=2e-3)


def test_windows_and_both_refinement_stages(paper_weights, stages, descriptors):
    (data, outputs), config = stages, paper_weights.config
    windows = *descriptors, data["i_ids"].numpy()[None], data["j_ids"].numpy()[None]
    for ours, theirs in zip(window_features(config, *windows), outputs["fine_preprocess"][0], strict=True):
        assert_close(ours, theirs.numpy())
    pixel0, pixel1, *_ = jax.jit(refine.best_pixels, static_argnums=0)(config, *windows)
    assert np.mean((pixel0[0] == data["idx_l"].numpy().ravel()) & (pixel1[0] == data["idx_r"].numpy().ravel())) >= 0.995
    assert (pixel1 // 8 == 0).any(), "no match exercises the wrap of the off-centre window"
    subpixel = jax.jit(refine.two_stage, static_argnums=0)(config, *windows)[1] - refine.pixel_offsets(pixel1)
    theirs = (data["mkpts1_f"] - data["mkpts1_c"]).numpy()
    assert np.abs(theirs).mean() > 0.05
    assert np.mean(np.abs(subpixel[0] - theirs).max(axis=1) < 0.01) >= 0.995


@pytest.mark.parametrize("variant", ["full", "opt"])
def test_end_to_end_on_equal_and_unequal_sizes(paper_weights, variant):
    model = build_reference(paper_weights, variant)
    for image1 in (IMAGE1, IMAGE1[:224, :288]):
        theirs = reference_matches(model, IMAGE0, image1)
        assert len(theirs) > 300
        assert agreement(Matcher(paper_weights, variant=variant).match(IMAGE0, image1), theirs) >= 0.995


@pytest.mark.slow
def test_the_command_at_640x480_with_the_default_compiler(tmp_path, paper_weights):
    images, files = shifted_pair(640, 480), [tmp_path / "0.tiff", tmp_path / "1.tiff"]
    for image, file in zip(images, files, strict=True):
        tifffile.imwrite(file, image)
    model = build_reference(paper_weights)
    torch.save({"state_dict": model.state_dict()}, tmp_path / "w.ckpt")
    finish(start("match", *files, "--weights", tmp_path / "w.ckpt", "-o", tmp_path / "m.npz", env=as_shipped()))
    theirs = reference_matches(model, *images)
    assert len(theirs) > 1000
    assert agreement(load_matches(tmp_path / "m.npz"), theirs) >= 0.995


def test_padded_with_position_rescaling_and_no_border(paper_weights):
    weights = paper_weights.replace(config=dataclasses.replace(paper_weights.config, position_size=832, border=0))
    theirs = reference_matches(build_reference(weights, long_side=SIZE[0]), IMAGE0, IMAGE1)
    padded = [np.pad(image, ((0, 32), (0, 64)), constant_values=0.7)[None] for image in (IMAGE0, IMAGE1)]
    size = np.array([IMAGE0.shape])
    assert len(theirs) > 300
    assert (
        agreement(without_padding(functional.match(functional.fuse(weights), *padded, size, size), 0), theirs) >= 0.995
    )
