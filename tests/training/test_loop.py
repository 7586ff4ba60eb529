"""The real command, in real processes."""

import json
import os
import re
import shutil
import signal
import time

import jax
import numpy as np
import pytest

from eloftr_jax import Matcher, load_weights, save_weights
from eloftr_jax.io.files import read_bytes
from eloftr_jax.io.settings import read_settings
from eloftr_jax.projects.bundled.training import TrainConfig
from eloftr_jax.weights.layout import flatten
from tests.helpers import DATA, ROOT, finish, needs_data, start, start_hosts

SMOKE = ROOT / "configs" / "smoke.yaml"
# The smoke recipe, shrunk until compiling is most of the cost.
SMALL = [
    *("model.widths=[8,8,16,16]", "model.blocks=[1,1,1,1]", "model.fine_widths=[16,16,16]", "model.layers=0"),
    *(
        "data.size=[64,64]",
        "batch_size=2",
        "optimizer.reference_batch=2",
        "data.synthetic={rotation: 0, tilt: 0, zoom: 1, photometric: 0}",
        "steps=64",
        "log_every=1",
        "checkpoint_every=8",
        "keep_every=32",
        "optimizer.ema=0.9",
    ),
    *("validation.pairs=2", "validation.every=24", "validation.size=[64,64]"),
]
ONE_DEVICE = os.environ | {"JAX_NUM_CPU_DEVICES": "1"}


def command(workdir, *overrides):
    return "train", SMOKE, "--workdir", workdir, *SMALL, *overrides


def losses(printed):
    return np.array([float(x) for x in re.findall(r" train: loss ([\d.]+)", printed)])


def wait_for(process, condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.003)


def saved_step(workdir):
    return max((int(path.parents[1].name) for path in workdir.glob("checkpoints/last/*/record/metadata")), default=0)


def half_saved(workdir):
    return any(int(path.name) > saved_step(workdir) for path in workdir.glob("checkpoints/last/*"))


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    workdir = tmp_path_factory.mktemp("unbroken")
    return workdir, finish(start(*command(workdir)))


def test_a_run_learns_and_leaves_weights_checkpoints_and_logs(unbroken):
    workdir, printed = unbroken
    assert losses(printed)[-10:].mean() < 0.9 * losses(printed)[:5].mean()
    assert printed.count("validation: score") == 3
    final = flatten(load_weights(workdir / "weights.safetensors", fused=False))
    assert all(np.array_equal(x, final[name]) for name, x in flatten(load_weights(workdir, fused=False)).items())
    assert Matcher(workdir / "checkpoints" / "best").weights.config.widths == (8, 8, 16, 16)
    assert read_settings(TrainConfig, workdir / "config.yaml") == read_settings(TrainConfig, SMOKE, SMALL)
    events = b"".join(path.read_bytes() for path in (workdir / "tensorboard").iterdir())
    assert all(tag in events for tag in (b"train/loss", b"validation/score", b"matches/0"))
    assert sorted(path.name for path in (workdir / "checkpoints/kept").iterdir()) == ["32", "64"]
    assert load_weights(workdir / "checkpoints/kept/32").config.widths == (8, 8, 16, 16)


def test_the_log_says_what_runs_and_how_fast(unbroken):
    workdir, printed = unbroken
    assert re.search(r"1 host, 2 devices \(cpu\), float32, [\d,]+ parameters, 64 steps of 2 pairs", printed)
    assert re.search(r"step 7/64 train: loss .* tflops_per_device .* data_wait .* \d:\d\d:\d\d left", printed)
    rows = [json.loads(line) for line in (workdir / "metrics.jsonl").read_text().splitlines()]
    np.testing.assert_allclose([row["loss"] for row in rows], losses(printed), rtol=1e-3)
    assert all(0 <= row["data_wait"] <= 1 and row["tflops_per_device"] > 0 for row in rows)
    assert [row["step"] for row in rows if "validation/score" in row] == [24, 48, 64]


@pytest.mark.slow
def test_sigterm_saves_and_sigkill_in_mid_save_loses_nothing(tmp_path, unbroken):
    process = start(*command(tmp_path))
    wait_for(process, lambda: saved_step(tmp_path) >= 8)
    process.send_signal(signal.SIGTERM)
    printed = finish(process)
    assert f"Saved step {saved_step(tmp_path)}." in printed

    process = start(*command(tmp_path))
    wait_for(process, lambda: saved_step(tmp_path) >= 16 and half_saved(tmp_path))
    process.kill()
    process.communicate()
    assert half_saved(tmp_path), "the kill missed the save"

    assert "Resuming from step" in finish(start(*command(tmp_path)))
    assert (tmp_path / "weights.safetensors").read_bytes() == (unbroken[0] / "weights.safetensors").read_bytes()
    assert [json.loads(x)["step"] for x in (tmp_path / "metrics.jsonl").read_text().splitlines()] == [*range(1, 65)]


SLOW_HOST = """
import sys, time, jax
from eloftr_jax.cli.main import as_process
from eloftr_jax.training import loop
real = loop.run
def slow(*args, **options):
    result = real(*args, **options)
    time.sleep(6 * jax.process_index())
    return result
loop.run = slow
sys.exit(as_process())
"""


@pytest.mark.slow
def test_two_hosts_train_as_two_devices_do_and_stop_together_even_if_one_is_slow(tmp_path, unbroken):
    first, second = start_hosts(*command(tmp_path, "--stopped-status", 75), env=ONE_DEVICE, program=("-c", SLOW_HOST))
    try:
        wait_for(first, lambda: saved_step(tmp_path) >= 8)
        second.send_signal(signal.SIGTERM)
        printed = finish(first, status=75)
        finish(second, status=75)
    finally:
        first.kill(), second.kill()
    assert "Saved step" in printed
    np.testing.assert_allclose(losses(printed)[:8], losses(unbroken[1])[:8], rtol=2e-3)

    resumed = finish(start(*command(tmp_path), env=ONE_DEVICE))
    np.testing.assert_allclose(losses(printed + resumed), losses(unbroken[1]), rtol=0.03)


@pytest.mark.slow
def test_a_host_that_dies_ends_the_other_and_both_resume(tmp_path, unbroken):
    """The cache lies where both can read it. On CPUs neither may load the step from it, since only one could."""
    env = {name: value for name, value in ONE_DEVICE.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    env["JAX_LOG_COMPILES"] = "1"
    first, second = start_hosts(*command(tmp_path), env=env, log=tmp_path)
    try:
        wait_for(first, lambda: saved_step(tmp_path) >= 8)
        second.kill()
        assert first.wait(timeout=90) != 0
    finally:
        first.kill(), second.kill()
    assert not (tmp_path / "weights.safetensors").exists()
    for process in start_hosts(*command(tmp_path), env=env, log=tmp_path):
        assert process.wait(timeout=300) == 0
    printed = [(tmp_path / f"{host}.log").read_text() for host in (0, 1)]
    assert "Resuming from step" in printed[0]
    np.testing.assert_allclose(losses(printed[0])[-8:], losses(unbroken[1])[-8:], rtol=0.03)
    assert list((tmp_path / "compiled").iterdir())
    assert all("XLA compilation" in text and "cache hit" not in text for text in printed)


@pytest.mark.slow
def test_hosts_with_folders_of_their_own_all_stop_at_the_start(tmp_path):
    for process in start_hosts(*command("run"), env=ONE_DEVICE, homes=tmp_path):
        printed = process.communicate(timeout=120)[0]
        assert (process.returncode, "must be shared by all hosts" in printed) == (1, True), printed


@pytest.mark.slow
def test_a_run_lives_in_a_bucket(tmp_path, cli, monkeypatch, bucket, unbroken):
    monkeypatch.chdir(tmp_path)
    assert "Wrote gs://bucket/run/weights" in cli(*command("gs://bucket/run"))
    assert read_bytes("gs://bucket/run/weights.safetensors") == (unbroken[0] / "weights.safetensors").read_bytes()
    assert "Resuming from step 64" in cli(*command("gs://bucket/run"))
    assert Matcher("gs://bucket/run/checkpoints/best").weights.config.widths == (8, 8, 16, 16)
    assert any("tfevents" in path.name for path in bucket.iterdir())
    assert not list(tmp_path.iterdir())


def test_a_changed_model_is_refused_and_a_finished_run_is_left_alone(tmp_path, cli, unbroken):
    workdir = shutil.copytree(unbroken[0], tmp_path / "copy")
    assert "cannot resume, since model.heads was 2 and is now 4" in cli(*command(workdir, "model.heads=4"), code=1)
    assert "not a multiple of 2 devices" in cli(*command(workdir, "batch_size=3"), code=1)
    assert "no parameter's name matches 'neck*'" in cli(*command(workdir, "frozen=[neck]"), code=1)
    assert "nothing to train" in cli(*command(tmp_path / "new", "frozen=[backbone, fine]"), code=1)
    assert "has no such stage" in cli(*command(tmp_path / "staged", "loss.consensus_weight=1"), code=1)
    assert not len(losses(cli(*command(workdir))))
    assert (workdir / "weights.safetensors").read_bytes() == (unbroken[0] / "weights.safetensors").read_bytes()


def test_many_non_finite_steps_stop_the_run(tmp_path, cli, unbroken):
    weights = load_weights(unbroken[0], fused=False)
    save_weights(jax.tree.map(lambda x: x * np.float32(1e30), weights), tmp_path / "huge.safetensors")
    printed = cli(*command(tmp_path, f"init={tmp_path / 'huge.safetensors'}", "max_skipped=3"), code=1)
    assert "after 3 non-finite steps in a row. At the first, step 1, the loss term coarse" in printed
    assert "lower optimizer.learning_rate" in printed
    assert not (tmp_path / "weights.safetensors").exists()
    assert "step 0/64 validation: score 0" in printed
    assert "changes the shape of backbone/" in cli(*command(tmp_path / "other", "init=bundled"), code=1)


@needs_data
@pytest.mark.slow
def test_fine_tuning_fused_weights_on_real_depth_lowers_the_loss(tmp_path, cli, unbroken):
    cli("prepare", "rgbd", DATA / "rgbd", "-o", tmp_path / "rgbd")
    cli("convert", unbroken[0], tmp_path / "fused.safetensors", "--fuse")
    overrides = f"data.path={tmp_path / 'rgbd'}", f"init={tmp_path / 'fused.safetensors'}", "data.size=[128,128]"
    history = losses(
        cli(*command(tmp_path / "run", *overrides, "validation.pairs=0", "steps=120", "checkpoint_every=999"))
    )
    assert history[-30:].mean() < 0.95 * history[:15].mean()


@pytest.mark.parametrize(
    "path", [*sorted(ROOT.glob("configs/*.yaml")), *sorted(ROOT.glob("configs/bundled/*"))], ids=lambda path: path.stem
)
def test_every_recipe_parses_and_says_how_to_run_it(path):
    assert read_settings(TrainConfig, path) != TrainConfig()
    assert path.relative_to(ROOT).as_posix() in path.read_text()


@pytest.mark.parametrize("name", ["config.yaml", "weights.safetensors", "metrics.jsonl"])
def test_a_users_files_in_the_work_folder_stay(tmp_path, cli, name):
    (tmp_path / name).write_text("steps: 3  # mine")
    assert "this job did not write it" in cli(*command(tmp_path), code=1)
    assert (tmp_path / name).read_text() == "steps: 3  # mine"
