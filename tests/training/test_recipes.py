"""The launch scripts, against stand-ins for the commands of a cluster."""

import os
import re
import subprocess
import time

import numpy as np
import pytest
import skimage.data

from eloftr_jax import functional, load_weights, save_weights
from eloftr_jax.weights.layout import flatten
from tests.helpers import ROOT
from train.grow import grow, without_fine_context


def write_command(path, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f'#!/usr/bin/env bash\necho "{path.name} $*" >> "$HOME/calls"\n{body}\n')
    path.chmod(0o755)


def run(home, script, *words):
    env = os.environ | {"HOME": str(home), "PATH": f"{home / 'bin'}:{os.environ['PATH']}", "SLURM_JOB_ID": "42"}
    env["SLURM_CPUS_PER_TASK"] = "6"
    status = subprocess.run([ROOT / "train" / script, *words], env=env, timeout=30, check=False).returncode
    return status, (home / "calls").read_text()


@pytest.mark.parametrize(("outcome", "status", "requeued"), [("0", 0, False), ("1", 1, False), ("$stopped", 0, True)])
def test_slurm_requeues_only_a_run_that_was_stopped(tmp_path, outcome, status, requeued):
    write_command(tmp_path / "bin/srun", 'shift 2; exec "$@"')
    write_command(tmp_path / "bin/scontrol", "")
    write_command(
        tmp_path / "bin/eloftr",
        f'[[ "$*" =~ --stopped-status\\ ([0-9]+) ]] && stopped=${{BASH_REMATCH[1]}}\nexit {outcome}',
    )
    ended, calls = run(tmp_path, "slurm.sh", "c.yaml", "runs/a", "steps=9")
    assert (ended, "scontrol requeue 42" in calls) == (status, requeued)
    assert "--cpus-per-task=6" in calls


@pytest.mark.skipif(not os.path.exists("/usr/bin/flock"), reason="needs Linux's flock and setsid")
def test_a_pod_gets_a_new_python_and_a_run_that_outlives_ssh(tmp_path):
    # Like sshd, it hangs up on all that is left in its session.
    session = "setsid --wait bash -c \"trap 'pkill -HUP -s 0' EXIT; trap : HUP; ${@: -1}\""
    write_command(tmp_path / "bin/gcloud", session)
    write_command(tmp_path / "bin/python3", "")
    # A busy host, where the hang-up comes first.
    write_command(tmp_path / "bin/setsid", '[ "$1" = --wait ] || sleep 0.2; exec /usr/bin/setsid "$@"')
    write_command(tmp_path / "eloftr-jax/.venv-uv/bin/uv", "")
    write_command(
        tmp_path / "eloftr-jax/.venv/bin/eloftr", 'until [ -e "$HOME/go" ]; do sleep 0.1; done; echo "done: $6"'
    )
    words = "tpu_pod.sh", "pod", "zone", "c.yaml", "gs://bucket/run", "data.size=[64, 64]"
    try:
        status, calls = run(tmp_path, *words)
        assert (status, "uv venv --quiet --clear --python 3.12" in calls, "python3 -m venv" in calls) == (
            0,
            True,
            False,
        )
        deadline = time.monotonic() + 10
        while "eloftr train" not in re.sub("(gcloud|setsid) .*", "", (tmp_path / "calls").read_text()):
            assert time.monotonic() < deadline, "the run never started"
            time.sleep(0.05)
        assert run(tmp_path, *words)[0] == 1
    finally:
        (tmp_path / "go").touch()
    subprocess.run(["flock", tmp_path / "eloftr-jax/train.lock", "true"], timeout=30, check=True)
    assert (tmp_path / "eloftr-jax/train.log").read_text() == "done: data.size=[64, 64]\n"


def test_a_grown_network_starts_with_the_features_that_it_had(tiny_weights):
    small, image = functional.fuse(tiny_weights), skimage.data.camera()[None, 100:164, 200:264] / np.float32(255)
    large = grow(small, tuple(count + 2 for count in small.config.blocks), small.config.layers + 1)
    assert len(flatten(large)) > len(flatten(small))
    for before, after in zip(*(functional.encode(w, image)[:3] for w in (small, large)), strict=True):
        np.testing.assert_allclose(after, before, atol=1e-4 * np.abs(before).max())


def test_without_its_context_a_fine_map_ignores_the_other_image(tiny_weights, tmp_path):
    save_weights(without_fine_context(tiny_weights), tmp_path / "cut.safetensors")
    images = np.random.default_rng(0).random((3, 1, 64, 64), np.float32)

    def described(weights):
        first, *others = (functional.encode(weights, image) for image in images)
        return [functional.describe(weights, first, other)[0] for other in others]

    whole, cut = described(functional.fuse(tiny_weights)), described(load_weights(tmp_path / "cut.safetensors"))
    np.testing.assert_allclose(cut[0].coarse, whole[0].coarse, atol=1e-5)
    np.testing.assert_array_equal(cut[0].fine, cut[1].fine)
    assert not np.allclose(whole[0].fine, whole[1].fine)
