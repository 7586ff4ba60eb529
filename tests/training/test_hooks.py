"""`eloftr_jax.train` with a researcher's own layer, loss, data and optimiser."""

import json
import re
import subprocess
import sys

import grain
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from docs.examples import research
from eloftr_jax import InputError, Matcher, Pair, load_weights, train
from eloftr_jax.matches import load_matches
from eloftr_jax.ops.geometry import translation
from eloftr_jax.projects.bundled.training import TrainConfig
from eloftr_jax.training.feed import open_feed
from eloftr_jax.weights.layout import flatten
from tests import scenery
from tests.helpers import ROOT, photo

SMOKE = ROOT / "configs/smoke.yaml"
SMALL = [
    *("model.widths=[8,8,16,16]", "model.blocks=[1,1,1,1]", "model.fine_widths=[16,16,16]", "model.threshold=0"),
    *("data.size=[96,64]", "batch_size=2", "log_every=2", "optimizer.cooldown=0"),
]


def shifted(number):
    return Pair.from_homography(photo((96, 64)), photo((90, 60), number), translation(-number, 0), shift=number)


def displacement(outputs, batch):
    found = outputs.matches
    miss = found.keypoints1[..., 0] - found.keypoints0[..., 0] + batch.extras["shift"][:, None]
    return outputs.mean(jnp.log1p(jnp.square(miss)), found.valid)


def run(workdir, steps, *more, **options):
    options = {
        "data": [shifted(number) for number in range(5)],
        "losses": {"gates": (0.1, research.sparse_gates), "displacement": (1.0, displacement)},
        "optimizer": optax.adam(1e-3),
    } | options
    overrides = [*SMALL, "model.attention=docs.examples.research:Gated", f"steps={steps}", *more]
    return train(SMOKE, workdir, overrides=overrides, **options)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    calls, workdir = [], tmp_path_factory.mktemp("run")
    return *run(workdir, 6, "profile_steps=[2,3]", callbacks=[lambda *call: calls.append(call)]), calls


def test_each_term_is_logged_and_added_and_callbacks_see_their_steps_weights(whole):
    weights, metrics, calls = whole
    assert [step for step, _, _ in calls] == [2, 4, 6]
    assert calls[-1][1] == metrics
    paper = metrics["coarse"] + metrics["pixel"] + 6 * metrics["subpixel"]
    assert metrics["displacement"] > 0
    assert metrics["loss"] == pytest.approx(paper + 0.1 * metrics["gates"] + metrics["displacement"], rel=1e-4)
    name = next(name for name in flatten(calls[0][2]) if name.endswith("gate/kernel"))
    gates = [flatten(weights)[name] for _, _, weights in calls]
    assert not np.array_equal(gates[0], gates[1])
    np.testing.assert_array_equal(gates[-1], flatten(load_weights(weights, fused=False))[name])
    assert list(weights.parent.glob("tensorboard/plugins/profile/*/*.xplane.pb"))


def test_it_resumes_exactly(tmp_path, whole):
    run(tmp_path, 2)
    assert run(tmp_path, 6).weights.read_bytes() == whole[0].read_bytes()
    assert run(tmp_path, 6).metrics["loss"] == whole[1]["loss"]
    with pytest.raises(InputError, match="cannot resume, since own_optimizer"):
        run(tmp_path, 8, optimizer=None)


def test_its_weights_match_and_export_but_never_import_their_class(tmp_path, whole, cli):
    assert len(Matcher(whole[0]).match(photo((96, 64)), photo((96, 64)))) > 10
    cli("export", "--weights", whole[0], "--size", "96x64", "-o", tmp_path / "gated.jax")
    command = [sys.executable, "-m", "eloftr_jax", "convert", whole[0], tmp_path / "fused.safetensors", "--fuse"]
    refused = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert (refused.returncode, "--import docs.examples.research" in refused.stderr) == (1, True)
    subprocess.run([*command, "--import", "docs.examples.research"], cwd=ROOT, check=True)


@pytest.mark.parametrize("form", [list, grain.MapDataset.source, "endless", "stream", "unindexed"])
def test_any_kind_of_data_resumes_where_it_stopped(tmp_path, form):
    pairs = [shifted(number) for number in range(6)]
    source = grain.MapDataset.source(pairs)
    named = {
        "endless": source.repeat(),
        "stream": source.to_iter_dataset(),
        "unindexed": dict(enumerate(pairs)).values(),
    }
    data = form(pairs) if callable(form) else named[form]
    feed = open_feed(TrainConfig(batch_size=2, steps=6), tmp_path, None, data, None)
    whole, later = ([(*x.extras["shift"], *x.seed) for x in feed.batches(range(2 * first, 12))] for first in (0, 4))
    assert later == whole[4:]
    assert sorted(number for batch in whole[:3] for number in batch[:2]) == [*range(6)]


@pytest.mark.slow
def test_poses_alone_are_refused_without_the_epipolar_loss(tmp_path, views):
    K, T = np.diag([0.25, 0.25, 1]) @ scenery.K, scenery.relative(views, 0, 1)
    pairs = [Pair.from_pose(views[0].image[::4, ::4], views[1].image[::4, ::4], K, K, T)] * 2
    settings = [*SMALL, "model.layers=0", "steps=4", "loss.pixel_weight=0", "loss.subpixel_weight=0"]
    with pytest.raises(InputError, match="none of the first 8 pairs has a true match"):
        train(SMOKE, tmp_path / "a", data=pairs, overrides=settings)
    assert not (tmp_path / "a/weights.safetensors").exists()


@pytest.mark.slow
def test_the_manuals_example_starts_from_the_bundled_weights_and_serves_every_command(tmp_path, cli, views):
    name, own = "docs.examples.research", ("--import", "docs.examples.research")
    settings = [f"model.attention={name}:Gated", "model.attention.rate=0.3", f"model.head={name}:Uncertain"]
    settings += [
        "trainable=['*/gate/*', 'head/*']",
        "data.path=samples",
        "data.size=[96,64]",
        "batch_size=2",
        "remat=false",
    ]
    settings += [
        "validation.pairs=0",
        "optimizer.cooldown=0",
        "optimizer.learning_rate=0.1",
        "loss.min_true_windows=10",
    ]

    def trained(folder, steps):
        return cli(
            "train", ROOT / "configs/finetune.yaml", "--workdir", tmp_path / folder, *own, *settings, f"steps={steps}"
        )

    printed = trained("run", 2)
    assert re.search(r"new, \d+ tensors: head, transformer/cross0/gate", printed)
    assert re.search(r"dropped, \d+ tensors: consensus, polish", printed)
    assert "Resuming from step 2" in trained("run", 3)
    trained("unbroken", 3)
    file = tmp_path / "run/weights.safetensors"
    assert file.read_bytes() == (tmp_path / "unbroken/weights.safetensors").read_bytes()
    weights = load_weights(file)
    assert weights.config.attention == {"class": f"{name}:Gated", "rate": 0.3}
    before, after = flatten(load_weights()), flatten(weights)
    assert all(np.array_equal(x, before[key]) if key in before else x.any() for key, x in after.items())

    root = scenery.write_photos(views, tmp_path / "photos")
    given = "--weights", file, *own
    cli("match", root / "images/0.png", root / "images/1.png", "-o", tmp_path / "m.npz", "--no-search", *given)
    found = load_matches(tmp_path / "m.npz")
    assert found.extras["sigma"].shape == (len(found),) > (200,)
    cli("eval", "pose", "--pairs", root / "pairs.txt", "-o", tmp_path / "eval", "--no-search", *given)
    assert json.loads((tmp_path / "eval/results.json").read_text())["auc@20"] > 60
    cli("export", "--size", "320x256", "-o", tmp_path / "model.jax", *given)
    out = jax.export.deserialize(bytearray((tmp_path / "model.jax").read_bytes())).call(
        *(x.image[None] / np.float32(255) for x in views[:2])
    )
    np.testing.assert_allclose(out["sigma"][out["valid"]], found.extras["sigma"], rtol=1e-3)


@pytest.mark.slow
def test_the_example_that_fine_tunes_from_poses_reports_a_change(tmp_path, views):
    command = [
        sys.executable,
        "docs/examples/poses_only.py",
        scenery.write_rgbd(views, tmp_path),
        tmp_path / "run",
        "2",
    ]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert all(float(x) > 80 for x in re.search(r"auc@20 on the views left out: (.+) -> (.+)", printed).groups())
    rows = {row["step"]: row for row in map(json.loads, (tmp_path / "run/metrics.jsonl").read_text().splitlines())}
    assert rows[2]["loss"] == rows[2]["epipolar"] > 0 < rows[2]["gradient_norm"]
    (best,) = (tmp_path / "run/checkpoints/best").iterdir()
    record = json.loads((best / "record/metadata").read_text())
    assert (record["scored_by"], record["score"]) == ("auc@10", rows[int(best.name)]["validation/auc@10"])
