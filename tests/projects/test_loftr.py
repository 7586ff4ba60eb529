"""The original LoFTR, against kornia's."""

import functools

import jax
import numpy as np
import optax
import pytest
import torch

from eloftr_jax import InputError, Matcher, Pair, functional, load_weights
from eloftr_jax.evaluation.seeded import SHIFT, shifted_pair
from eloftr_jax.integrations.kornia import LoFTR
from eloftr_jax.matches import Matches, agreement, without_padding
from eloftr_jax.ops.geometry import translation
from eloftr_jax.weights.layout import flatten
from eval.loftr_reference import loftr_matches, seeded_loftr

LEAST = 0.01


@functools.cache
def oracle(old=True):
    return seeded_loftr(old, (16, 24, 64), 1, LEAST)


def saved(path, model, prefix="matcher."):
    torch.save({"state_dict": {prefix + name: x for name, x in model.state_dict().items()}}, path)
    return path


def assert_same(ours, theirs):
    assert len(theirs) > 40
    assert agreement(ours, theirs) >= 0.995
    np.testing.assert_allclose(ours.confidence, theirs.confidence, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "old"), [("outdoor_ds.ckpt", True), ("loftr_indoor_ds_new.ckpt", False)])
def test_the_released_shape_gives_kornias_matches(tmp_path, name, old):
    model, (image0, image1) = seeded_loftr(old, threshold=LEAST), shifted_pair(256, 192)
    weights = load_weights(path := saved(tmp_path / name, model), fused=False)
    assert sum(x.size for x in jax.tree.leaves(weights.variables["params"])) == 11_561_456
    image1 = image1[:160, :224] if old else image1
    assert_same(Matcher(path, threshold=LEAST).match(image0, image1), loftr_matches(model, image0, image1))


def test_a_padded_batch_of_unequal_sizes_gives_kornias_matches_by_either_interface(tmp_path):
    path, images = saved(tmp_path / "loftr_outdoor.ckpt", oracle(), prefix=""), shifted_pair(256, 192)
    sizes = np.array([[[192, 256], [168, 232]], [[176, 256], [184, 240]]])
    data = {f"image{i}": torch.tensor(np.stack([images[i]] * 2))[:, None] for i in (0, 1)}
    for i in (0, 1):
        data[f"mask{i}"] = torch.tensor(np.asarray(functional.inside(sizes[i], (2, 192, 256)))).float()
    found = LoFTR(path, threshold=LEAST)(data)
    assert {name: x.dtype for name, x in found.items()} == {name: x.dtype for name, x in oracle()(data).items()}
    for pair in (0, 1):
        crops = (image[: size[pair, 0], : size[pair, 1]] for image, size in zip(images, sizes, strict=True))
        ours = Matches(
            *(
                found[name][found["batch_indexes"] == pair].numpy()
                for name in ("keypoints0", "keypoints1", "confidence")
            )
        )
        assert_same(ours, loftr_matches(oracle(), *crops))


def test_the_name_or_a_preset_gives_the_frequencies_and_nothing_is_guessed(tmp_path, cli):
    def is_old(name, **options):
        return load_weights(saved(tmp_path / name, oracle()), fused=False, **options).config.transformer.fields[
            "old_frequencies"
        ]

    names = "outdoor_ds (1).ckpt", "loftr_indoor.ckpt", "indoor_ds_new.ckpt", "minima_loftr.ckpt"
    assert list(map(is_old, names)) == [True, True, False, False]
    assert not is_old("outdoor_ds.ckpt", preset="loftr-minima")
    with pytest.raises(InputError, match=r"original LoFTR.*--preset"):
        is_old("outdoor_finetuned.ckpt")
    cli("convert", tmp_path / "outdoor_finetuned.ckpt", tmp_path / "w.safetensors", "--preset", "loftr-outdoor")
    assert load_weights(tmp_path / "w.safetensors").config.transformer.fields["old_frequencies"]
    torch.save(oracle().state_dict() | {"coarse_matching.bin_score": torch.ones(())}, tmp_path / "outdoor_ot.ckpt")
    assert cli("convert", tmp_path / "outdoor_ot.ckpt", tmp_path / "x", code=1).count("Sinkhorn") == 1


@pytest.mark.slow
def test_it_maps_differentiates_fine_tunes_and_exports(tmp_path, cli):
    weights, images = (
        load_weights(path := saved(tmp_path / "minima_loftr.ckpt", oracle(False)), fused=False),
        shifted_pair(128, 128),
    )
    match = functools.partial(functional.match, weights, image1=images[1][None], threshold=LEAST)
    mapped = jax.vmap(match)(np.stack([images[0][None]] * 2))
    theirs = loftr_matches(oracle(False), *images)
    assert agreement(without_padding(jax.tree.map(lambda x: x[1], mapped), 0), theirs) == 1 < len(theirs)
    slope = jax.jit(jax.grad(lambda image: match(image).keypoints1.sum()))(images[0][None])
    assert np.isfinite(slope).all()
    assert slope.any()

    optimizer, batch = (
        optax.adam(1e-3),
        functional.stack([Pair.from_homography(*images, translation(2 - SHIFT, -SHIFT))]),
    )
    step, state, history = (
        jax.jit(functools.partial(functional.train_step, optimizer=optimizer)),
        functional.new_state(weights, optimizer),
        [],
    )
    for _ in range(12):
        state, metrics = step(state, batch)
        history.append(metrics)
    assert history[0]["loss"] == pytest.approx(history[0]["focal"] + history[0]["fine"])
    assert all(history[-1][name] < 0.8 * history[0][name] for name in ("focal", "fine"))
    assert all(not np.array_equal(x, flatten(weights)[name]) for name, x in flatten(state.weights).items())

    cli("export", "--weights", path, "--size", "128x128", "--threshold", LEAST, "-o", tmp_path / "m.jax")
    out = jax.export.deserialize(bytearray((tmp_path / "m.jax").read_bytes())).call(*(x[None] for x in images))
    assert agreement(without_padding(functional.PaddedMatches(**out), 0), theirs) == 1
