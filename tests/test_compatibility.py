"""Released names, and files that earlier releases wrote."""

import importlib
import inspect
import json
import sys
import zipfile

import flax.linen as nn
import numpy as np
import pycolmap
import pytest

import eloftr_jax
from eloftr_jax import Matcher, functional, load_weights
from eloftr_jax.data.depth import unpack_depth
from eloftr_jax.data.store import Store
from eloftr_jax.evaluation.protocol import PaperRow
from eloftr_jax.evaluation.report import results_table
from eloftr_jax.io.images import decode_grey
from eloftr_jax.io.ledger import Ledger
from eloftr_jax.io.outputs import json_with
from eloftr_jax.matches import load_matches
from eloftr_jax.sfm.maps import colmap_map
from eloftr_jax.weights.layout import flatten
from tests.helpers import ROOT, photo

NAMES = {
    "": "InputError Matcher Matches ModelConfig Weights load_weights save_weights",
    ".functional": "Ablation Descriptors LossConfig Mode ModelConfig PaddedMatches Pair Pyramid View Weights describe "
    "encode fuse init layer_features loss match match_encoded",
    ".verification": "verify",
    ".evaluation.seeded": "SHIFT shifted_pair",
    ".data.config": "SyntheticConfig",
    ".data.loader": "stack",
    ".data.synthetic": "synthetic_pair",
    ".io.drawing": "draw_matches save_picture",
    ".ops.compiler": "options",
}


@pytest.mark.parametrize("module", NAMES)
def test_released_names_are_where_they_were(module):
    home = importlib.import_module(f"eloftr_jax{module}")
    assert [name for name in NAMES[module].split() if not hasattr(home, name)] == []


def test_released_arguments_and_recipes_remain():
    expected = {
        Matcher: "weights variant threshold max_size max_matches precision preset npe align polish search exif "
        "cache_bytes",
        eloftr_jax.load_weights: "source fused preset align consensus polish",
        functional.match: "weights image0 image1 size0 size1 variant threshold precision",
        functional.loss: "weights batch config mode padded",
    }
    for function, names in expected.items():
        assert set(names.split()) <= set(inspect.signature(function).parameters)


@pytest.fixture
def old(tmp_path):
    for path in ROOT.glob("tests/fixtures/*.zip"):
        with zipfile.ZipFile(path) as archive:
            archive.extractall(tmp_path)
    return tmp_path


def test_weights_and_checkpoints_open_and_keep_their_single_pass(old):
    final = flatten(load_weights(old / "run/weights.safetensors"))
    for source in (old / "run", old / "run/checkpoints/best"):
        assert all(np.array_equal(x, final[name]) for name, x in flatten(load_weights(source)).items())
    assert not Matcher(old / "run/weights.safetensors").search


@pytest.mark.slow
def test_a_run_resumes_with_the_split_that_it_started_with(old, cli):
    command = "train", old / "run/config.yaml", "--workdir", old / "run", f"data.path={old / 'views'}"
    for steps in (3, 4):
        assert f"Resuming from step {steps - 1}" in cli(*command, f"steps={steps}")
        assert list(json.loads((old / "run/split.json").read_text())["held_out"].values()) == [
            {"scenes": [0], "views": []}
        ]


def test_sets_matches_results_and_models_open(old):
    views, photos = Store(old / "views"), Store(old / "photos")
    assert (len(views), len(photos), [len(pairs) for pairs in views.scenes]) == (5, 5, [2, 3])
    assert unpack_depth(views[4]["depth"]).shape == decode_grey(photos[4]["image"], "").shape == (32, 40)
    found = load_matches(old / "matches.npz")
    np.testing.assert_array_equal(found.keypoints1, json.loads((old / "matches.json").read_text())["keypoints1"])
    assert "AUC@5" in results_table(json.loads((old / "results.json").read_text()), PaperRow())
    assert len(colmap_map(old / "model", old)) == pycolmap.Reconstruction(old / "model/sparse").num_images() > 2


def test_a_muon_run_resumes_with_its_momentum_and_its_split(old, cli):
    split = (old / "muon/split.json").read_text()
    cli("train", old / "muon/config.yaml", "--workdir", old / "muon", f"data.path={old / 'views'}", "steps=4")
    ours, theirs = (
        flatten(load_weights(old / x, fused=False)) for x in ("muon/weights.safetensors", "step4.safetensors")
    )
    # A 1x1 kernel on one channel only scales what its batch norm rescales, so its gradient is rounding alone.
    for name in (name for name in theirs if "stage0_block0/point" not in name):
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-4, atol=3e-5, err_msg=name)
    assert json.loads((old / "muon/split.json").read_text()) == json.loads(split)


def test_half_weights_and_a_benchmark_report_open(old):
    half, full = (flatten(load_weights(old / x, fused=False)) for x in ("half.safetensors", "step4.safetensors"))
    for name in full:
        np.testing.assert_allclose(half[name], full[name], rtol=1e-3, atol=1e-6)
    assert json_with("stages", "versions")(old / "benchmark.json")


class Scaled(functional.AggregatedAttention):
    def update(self, x, *rest):
        return x + self.param("share", nn.initializers.ones, ()) * (super().update(x, *rest) - x)


def test_weights_that_name_a_class_a_comparison_and_a_record_open(old, monkeypatch):
    monkeypatch.setitem(sys.modules, "stored_parts", sys.modules[__name__])
    weights = load_weights(old / "own_class.safetensors")
    assert (weights.config.attention, flatten(weights)["params/transformer/self0/share"]) == ("stored_parts:Scaled", 1)
    comparison = json.loads((old / "comparison.json").read_text())
    assert "b - a" in results_table(comparison, PaperRow())
    assert len(eloftr_jax.table(comparison, "csv").splitlines()) == 3
    Ledger(old / "job", "reconstruct", ["a" * 64]).check([old / "job/report.json"], [], False, bool)
    with pytest.raises(eloftr_jax.InputError, match="did not write"):
        Ledger(old / "job", "reconstruct", ["c" * 64]).check([old / "job/report.json"], [], False, bool)


@pytest.mark.slow
def test_a_stopped_run_resumes_from_its_own_config_with_its_log_and_another_batch(old):
    pairs, before = (
        [eloftr_jax.Pair.from_homography(*[photo((64, 64))] * 2, np.eye(3))] * 10,
        (old / "stopped/metrics.jsonl").read_text(),
    )
    eloftr_jax.train(old / "stopped/config.yaml", old / "stopped", overrides=["batch_size=4"], data=pairs)
    after = (old / "stopped/metrics.jsonl").read_text()
    assert after.startswith(before)
    # It had taken 14 of its 40 pairs.
    assert [json.loads(line)["step"] for line in after.splitlines()] == [*range(1, 15)]
