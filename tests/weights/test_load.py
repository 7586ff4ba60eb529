"""Checkpoints as PyTorch and transformers really write them."""

import dataclasses
import json
import os
import pickle
import subprocess
import sys
import types
import zipfile

import jax
import numpy as np
import pytest
import safetensors.numpy
import safetensors.torch
import torch
from efficientloftr_inference import LoFTR, full_config
from hypothesis import given, settings
from hypothesis import strategies as st

from eloftr_jax import InputError, InputWarning, Matcher, functional, load_weights, save_weights
from eloftr_jax.evaluation.seeded import shifted_pair
from eloftr_jax.weights.layout import flatten
from eloftr_jax.weights.torch_file import read_torch
from eval.reference import build_reference
from tests.helpers import TINY, damaged


def assert_equal_weights(a, b, tolerance=0.0):
    assert a.config == b.config
    ours, theirs = flatten(a), flatten(b)
    assert ours.keys() == theirs.keys()
    for name, x in ours.items():
        assert np.abs(x - theirs[name]).max() <= tolerance * np.abs(x).max(), name


def prefixed(state, prefix):
    return {prefix + name: x for name, x in state.items()}


@pytest.fixture(scope="module")
def state(paper_weights):
    return build_reference(paper_weights).state_dict()


@pytest.fixture(scope="module")
def fused(paper_weights):
    return functional.fuse(paper_weights)


class RunsACommand:
    def __init__(self, marker):
        self.marker = marker

    def __reduce__(self):
        return os.mkdir, (str(self.marker),)


def test_lightning_checkpoint_converts_without_torch(tmp_path, monkeypatch, state, paper_weights):
    name = "pytorch_lightning.callbacks.model_checkpoint"
    callback = type("ModelCheckpoint", (), {"__module__": name})
    monkeypatch.setitem(sys.modules, "pytorch_lightning", types.ModuleType("pytorch_lightning"))
    monkeypatch.setitem(sys.modules, name, types.SimpleNamespace(ModelCheckpoint=callback, __name__=name))
    checkpoint = {
        "epoch": 29,
        "callbacks": {callback: {"best_model_score": torch.tensor(0.7), "hook": RunsACommand(tmp_path / "ran")}},
        "optimizer_states": [{"state": {0: {"exp_avg": torch.ones(3)}}}],
        "state_dict": prefixed(state, "matcher."),
    }
    torch.save(checkpoint, tmp_path / "outdoor.ckpt")
    script = "import sys; sys.modules['torch'] = None; from eloftr_jax.cli.main import main; sys.exit(main())"
    subprocess.run(
        [sys.executable, "-c", script, "convert", "outdoor.ckpt", "out.safetensors"], cwd=tmp_path, check=True
    )
    assert_equal_weights(load_weights(tmp_path / "out.safetensors", fused=False), paper_weights)
    assert Matcher(tmp_path / "outdoor.ckpt").weights.config.fused
    assert not (tmp_path / "ran").exists()


FORMS = {
    "bare": (lambda s, p: torch.save(s, p), 0),
    "nested prefixes": (lambda s, p: torch.save({"model": prefixed(s, "module.matcher.")}, p), 0),
    "compiled parts": (lambda s, p: torch.save({k.replace(".", "._orig_mod.", 1): x for k, x in s.items()}, p), 0),
    "any wrapper": (lambda s, p: torch.save({"step": 3, "ema": {"net": prefixed(s, "_orig_mod.")}}, p), 0),
    "legacy": (lambda s, p: torch.save({"state_dict": s}, p, _use_new_zipfile_serialization=False), 0),
    "protocol 4": (lambda s, p: torch.save(s, p, pickle_protocol=4), 0),
    "channels last": (
        lambda s, p: torch.save(
            {k: x.to(memory_format=torch.channels_last) if x.ndim == 4 else x for k, x in s.items()}, p
        ),
        0,
    ),
    "half": (lambda s, p: torch.save({k: x.half() for k, x in s.items()}, p), 3e-3),
    "safetensors": (lambda s, p: safetensors.torch.save_file(prefixed(s, "matcher."), p), 0),
    "bfloat16 safetensors": (
        lambda s, p: safetensors.torch.save_file({k: x.bfloat16() for k, x in s.items()}, p),
        3e-2,
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_are_told_by_content(tmp_path, state, fused, form):
    save, tolerance = FORMS[form]
    save(state, tmp_path / "weights.dat")
    assert_equal_weights(load_weights(tmp_path / "weights.dat"), fused, tolerance)


def test_a_network_beside_other_tensors_loads_and_two_networks_are_a_question(tmp_path, state, fused):
    torch.save(prefixed(state, "matcher.") | {"dino.backbone.weight": torch.ones(2)}, tmp_path / "both.pt")
    with pytest.warns(InputWarning, match=r"left out 1 tensors .* dino\.backbone\.weight"):
        assert_equal_weights(load_weights(tmp_path / "both.pt"), fused)
    torch.save({"student": state, "teacher": dict(state)}, tmp_path / "two.pt")
    with pytest.raises(InputError, match="several networks"):
        load_weights(tmp_path / "two.pt")


def test_our_fusion_is_the_authors(tmp_path, paper_weights, fused):
    torch.save(build_reference(paper_weights, fused=True).state_dict(), tmp_path / "deploy.pth")
    assert_equal_weights(load_weights(tmp_path / "deploy.pth"), fused, 1e-5)


@pytest.mark.parametrize("form", ["paper_weights", "fused"])
def test_back_to_the_reference(tmp_path, cli, request, fused, form):
    save_weights(request.getfixturevalue(form), tmp_path / "ours.safetensors")
    cli("convert", tmp_path / "ours.safetensors", tmp_path / "back.ckpt")
    model = LoFTR(full_config())
    model.load_state_dict(torch.load(tmp_path / "back.ckpt", weights_only=True)["state_dict"], strict=True)
    torch.save(model.state_dict(), tmp_path / "again.pth")
    assert_equal_weights(load_weights(tmp_path / "again.pth"), fused, 1e-6)


def test_to_and_from_transformers(tmp_path, cli, paper_weights):
    from transformers import EfficientLoFTRForKeypointMatching

    weights = paper_weights.replace(config=dataclasses.replace(paper_weights.config, threshold=0.3))
    save_weights(paper_weights, tmp_path / "ours.safetensors")
    cli("convert", tmp_path / "ours.safetensors", tmp_path / "hf", "--to", "huggingface", "--threshold", 0.3)
    model, report = EfficientLoFTRForKeypointMatching.from_pretrained(tmp_path / "hf", output_loading_info=True)
    assert not any(report.values())

    images = np.stack(shifted_pair(128, 96))
    with torch.inference_mode():
        theirs = model.eval().efficientloftr(torch.tensor(images)[None, :, None]).feature_maps[0][0].permute(0, 2, 3, 1)
        authors = build_reference(weights)
        coarse = authors.backbone(torch.tensor(images)[:, None])["feats_c"]
        expected = torch.cat(authors.loftr_coarse(coarse[:1], coarse[1:])).permute(0, 2, 3, 1)
    np.testing.assert_allclose(theirs, expected, atol=2e-3 * expected.abs().max())

    model.save_pretrained(tmp_path / "theirs")
    assert_equal_weights(load_weights(tmp_path / "theirs", fused=False), weights)
    assert_equal_weights(load_weights(tmp_path / "theirs" / "model.safetensors", fused=False), weights)


def test_hub_ids_and_the_matchanything_preset(tmp_path, monkeypatch, cli, paper_weights):
    save_weights(paper_weights, tmp_path / "ours.safetensors")
    cli("convert", tmp_path / "ours.safetensors", tmp_path / "snapshot", "--to", "huggingface")
    asked = []
    hub = types.SimpleNamespace(snapshot_download=lambda name, **_: asked.append(name) or tmp_path / "snapshot")
    monkeypatch.setitem(sys.modules, "huggingface_hub", hub)
    assert load_weights("zju-community/efficientloftr").config.mutual
    config = load_weights("zju-community/matchanything_eloftr").config
    assert (config.threshold, config.position_size, config.mutual) == (0.1, 832, False)
    assert load_weights(tmp_path / "snapshot", preset="matchanything").config == config
    with pytest.raises(InputError, match="no such file"):
        load_weights("weights/eloftr_outdoor.ckpt")
    assert len(asked) == 2
    monkeypatch.setitem(sys.modules, "huggingface_hub", None)
    with pytest.raises(InputError, match="pip install huggingface_hub"):
        load_weights("zju-community/efficientloftr")


def test_weights_that_would_not_work_there_are_not_exported(tmp_path, cli):
    assert "model.widths" in cli("convert", "bundled", tmp_path / "x.ckpt", code=1)
    assert "contrast_norm" in cli("convert", "bundled", tmp_path / "x", "--to", "huggingface", code=1)
    assert not any(tmp_path.iterdir())


KEY = "loftr_coarse.layers.3.q_proj.weight"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: s.pop(KEY), f"missing tensor {KEY}"),
        (lambda s: s.update({"backbone.head.weight": torch.ones(2)}), "unexpected tensor backbone.head.weight"),
        (lambda s: s.update({KEY: torch.ones(256, 128)}), rf"{KEY} has shape \(256, 128\)"),
        (lambda s: s.update({KEY: torch.full((256, 256), torch.nan)}), f"{KEY} holds something other than finite"),
        (lambda s: s.update({"loftr_fine.layers.0.q_proj.weight": torch.ones(2)}), "unexpected tensor loftr_fine"),
    ],
)
def test_a_bad_tensor_is_named(tmp_path, state, change, message):
    change(changed := dict(state))
    torch.save(changed, tmp_path / "bad.pth")
    with pytest.raises(InputError, match=rf"bad\.pth: .*{message}"):
        load_weights(tmp_path / "bad.pth")


def test_files_that_are_not_weights_say_what_they_are(tmp_path, cli, tiny_weights):
    torch.save({"fc.weight": torch.ones(500)}, tmp_path / "other.pth")
    torch.save(torch.nn.Linear(2, 2), tmp_path / "module.pth")
    save_weights(tiny_weights, tmp_path / "ours.safetensors")
    cases = {
        "truncated or damaged checkpoint": (tmp_path / "other.pth").read_bytes()[:1500],
        "truncated or damaged safetensors": (tmp_path / "ours.safetensors").read_bytes()[:-9],
        "an HTML page": b"\n<!DOCTYPE html><html><head><title>Virus scan warning</title>",
        "Git LFS pointer": b"version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 192797577\n",
        "the file is empty": b"",
        "not an Efficient LoFTR checkpoint": (tmp_path / "other.pth").read_bytes(),
        "pickled torch.nn.modules.linear.Linear": (tmp_path / "module.pth").read_bytes(),
        "nothing in it was run": pickle.dumps(RunsACommand(tmp_path / "ran")),
        "not a checkpoint": b"GIF89a and so on",
    }
    for message, data in cases.items():
        (tmp_path / "w.ckpt").write_bytes(data)
        printed = cli("convert", tmp_path / "w.ckpt", tmp_path / "out.safetensors", code=1)
        assert message in printed
        assert "w.ckpt" in printed
    assert not (tmp_path / "ran").exists()
    assert not (tmp_path / "out.safetensors").exists()


def test_our_format_round_trips_and_is_versioned(tmp_path, tiny_weights):
    save_weights(tiny_weights, tmp_path / "a.safetensors")
    assert_equal_weights(load_weights(tmp_path / "a.safetensors", fused=False), tiny_weights)
    header = json.dumps({"version": 3, "config": dataclasses.asdict(TINY)})
    safetensors.numpy.save_file(flatten(tiny_weights), tmp_path / "b.safetensors", {"eloftr_jax": header})
    with pytest.raises(InputError, match="version 3"):
        load_weights(tmp_path / "b.safetensors")


def test_the_trained_side_is_stored_and_never_stretches(tmp_path, cli, tiny_weights):
    save_weights(tiny_weights, tmp_path / "in.safetensors")
    cli("convert", tmp_path / "in.safetensors", tmp_path / "out.safetensors", "--trained-side", 300)
    config = load_weights(tmp_path / "out.safetensors").config
    assert (config.position_size, config.stretch_positions) == (300, False)
    assert "must be positive" in cli("convert", "bundled", tmp_path / "zero.safetensors", "--trained-side", 0, code=1)


def test_half_precision_halves_the_file_and_never_overflows(tmp_path, cli, tiny_weights):
    whole, half = tmp_path / "whole.safetensors", tmp_path / "half.safetensors"
    save_weights(tiny_weights, whole)
    cli("convert", whole, half, "--half")
    assert half.stat().st_size < 0.6 * whole.stat().st_size
    rounded = jax.tree.map(lambda x: np.float32(np.float16(x)), tiny_weights)
    assert_equal_weights(load_weights(half, fused=False), rounded)
    with pytest.raises(InputError, match="too large for half precision"):
        save_weights(jax.tree.map(lambda x: x + 1e5, tiny_weights), half, half=True)


@pytest.fixture(scope="module")
def samples(tmp_path_factory, tiny_weights):
    folder = tmp_path_factory.mktemp("samples")
    small = {"state_dict": {"a.weight": torch.ones(3, 4).T, "b": torch.nn.Parameter(torch.ones(2))}, "n": np.ones(2)}
    torch.save(small, folder / "zip")
    torch.save(small, folder / "legacy", _use_new_zipfile_serialization=False)
    save_weights(tiny_weights, folder / "ours")
    return folder


@settings(max_examples=600)
@given(data=st.data(), form=st.sampled_from(["zip", "pickle in zip", "legacy", "ours"]))
def test_damaged_checkpoints_load_or_are_refused_by_name(samples, data, form):
    path = samples / "fuzzed"
    if form == "pickle in zip":  # Past the archive's checksum.
        with zipfile.ZipFile(samples / "zip") as source, zipfile.ZipFile(path, "w") as target:
            for name in source.namelist():
                target.writestr(
                    name, data.draw(damaged(source.read(name))) if name.endswith(".pkl") else source.read(name)
                )
    else:
        path.write_bytes(data.draw(damaged((samples / form).read_bytes(), within=1500)))
    try:
        outcome = flatten(load_weights(path)) if form == "ours" else read_torch(path)
    except InputError as error:
        outcome = str(error)
    assert (
        str(path) in outcome if isinstance(outcome, str) else all(isinstance(x, np.ndarray) for x in outcome.values())
    )


def test_hugging_face_folders_as_they_are_found(tmp_path, cli, paper_weights):
    from transformers import EfficientLoFTRImageProcessorPil

    save_weights(paper_weights, tmp_path / "ours.safetensors")
    cli("convert", tmp_path / "ours.safetensors", folder := tmp_path / "hf", "--to", "huggingface")
    processor = EfficientLoFTRImageProcessorPil.from_pretrained(folder)
    assert np.shape(processor([np.zeros((50, 60, 3), np.uint8)] * 2)["pixel_values"]) == (1, 2, 3, 480, 640)

    (folder / "model.safetensors").rename(folder / "eloftr_outdoors.safetensors")
    assert load_weights(folder).config.mutual
    folder = folder.rename(tmp_path / "MatchAnything-ELoFTR")
    config = load_weights(folder).config
    assert (config.mutual, config.position_size, config.stretch_positions) == (False, 832, False)
    with pytest.warns(InputWarning, match="--preset matchanything"):
        load_weights(folder / "eloftr_outdoors.safetensors")

    settings = json.loads((folder / "config.json").read_text())
    for change in (
        {"rope_theta": 100},
        {"rope_scaling": {"rope_type": "linear"}},
        {"rope_parameters": {"partial_rotary_factor": 1}},
    ):
        (folder / "config.json").write_text(json.dumps(settings | change))
        with pytest.raises(InputError, match=r"config\.json: the RoPE setting"):
            load_weights(folder)


def test_positions_of_small_images_are_stretched_only_if_asked(tiny_weights):
    pyramid = functional.encode(tiny_weights, np.random.default_rng(0).random((1, 64, 96), np.float32))

    def coarse(**changes):
        weights = tiny_weights.replace(config=dataclasses.replace(tiny_weights.config, **changes))
        return functional.describe(weights, pyramid, pyramid)[0].coarse

    np.testing.assert_allclose(coarse(position_size=832, stretch_positions=False), coarse(), atol=1e-5)
    assert not np.allclose(coarse(position_size=832), coarse(), atol=1e-5)
