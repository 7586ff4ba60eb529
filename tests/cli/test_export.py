import json
import subprocess
import sys

import numpy as np

from eloftr_jax import save_weights
from eloftr_jax.matches import Matches, agreement
from tests.helpers import finish, grey_pair, start

IMAGE0, IMAGE1 = (image / np.float32(255) for image in grey_pair())
# The second pair has no match.
BATCH = np.stack([IMAGE0, IMAGE0]), np.stack([IMAGE1, 0 * IMAGE1])

WITH_JAX_ALONE = """
import sys
sys.modules["eloftr_jax"] = sys.modules["flax"] = None
import jax, numpy as np
exported = jax.export.deserialize(bytearray(open("model", "rb").read()))
assert exported.platforms == ("cpu", "cuda", "tpu")
np.savez("out.npz", **exported.call(*np.load("in.npy")))
"""


def assert_the_matchers_result(out, matcher):
    assert sorted(out) == ["confidence", "keypoints0", "keypoints1", "valid"]
    found = Matches(out["keypoints0"][0], out["keypoints1"][0], out["confidence"][0])[out["valid"][0]]
    assert len(found) > 500
    assert agreement(found, matcher.match(IMAGE0, IMAGE1)) >= 0.995
    assert not any(out[name][1].any() for name in out)


def test_the_artifact_runs_with_jax_alone(tmp_path, cli, matcher):
    cli("export", "--size", "320x256", "--batch", 2, "-o", tmp_path / "model")
    np.save(tmp_path / "in.npy", BATCH)
    subprocess.run([sys.executable, "-c", WITH_JAX_ALONE], cwd=tmp_path, check=True)
    assert_the_matchers_result(np.load(tmp_path / "out.npz"), matcher)


def test_the_onnx_model_runs_in_onnx_runtime(tmp_path, matcher):
    import onnxruntime

    # In a process of its own, since the converter patches JAX.
    finish(start("export", "--size", "320x256", "--batch", 2, "--format", "onnx", "-o", tmp_path / "model"))
    session = onnxruntime.InferenceSession(tmp_path / "model", providers=["CPUExecutionProvider"])
    values = session.run(None, dict(zip(("image0", "image1"), BATCH, strict=True)))
    assert_the_matchers_result(
        {output.name: x for output, x in zip(session.get_outputs(), values, strict=True)}, matcher
    )


def test_the_benchmark_reports_every_stage(tmp_path, cli, tiny_weights):
    save_weights(tiny_weights, tmp_path / "w")
    printed = cli(
        "benchmark",
        "--weights",
        tmp_path / "w",
        "--size",
        "96x64",
        "--batch",
        2,
        "--repeats",
        1,
        "--json",
        tmp_path / "b.json",
    )
    results = json.loads((tmp_path / "b.json").read_text())
    assert len(results["stages"]) == 6
    assert all(stage["stage"] in printed for stage in results["stages"])
    assert results["matches"] > 0
    assert "JAX finds only cpu" in cli("benchmark", "--backend", "tpu", code=1)
