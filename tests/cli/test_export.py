import json
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun

from eloftr_jax import Matcher, save_weights
from eloftr_jax.export.onnx import _Replay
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


def assert_the_matchers_result(out, matcher, image1=IMAGE1):
    assert sorted(out) == ["confidence", "keypoints0", "keypoints1", "valid"]
    found = Matches(out["keypoints0"][0], out["keypoints1"][0], out["confidence"][0])[out["valid"][0]]
    assert len(found) > 500
    assert agreement(found, matcher.match(IMAGE0, image1)) >= 0.995
    assert not any(out[name][1].any() for name in out)


def test_the_artifact_runs_with_jax_alone(tmp_path, cli, matcher):
    cli("export", "--size", "320x256", "--batch", 2, "-o", tmp_path / "model")
    np.save(tmp_path / "in.npy", BATCH)
    subprocess.run([sys.executable, "-c", WITH_JAX_ALONE], cwd=tmp_path, check=True)
    assert_the_matchers_result(np.load(tmp_path / "out.npz"), matcher)


@pytest.mark.parametrize("reverse", [False, True])
def test_a_users_loops_and_choices_keep_their_values_in_onnxs_straight_line(reverse):
    def part(gain, rows):
        def step(total, row):
            total = jax.lax.cond(row[0] > 0, lambda: gain * total + row, lambda: total - 1)
            return total, total * row

        return jax.lax.scan(step, rows[0], rows, reverse=reverse)

    arrays = np.float32(0.5), np.float32([[1, 2], [-3, 4], [5, 6]])
    line = jax.make_jaxpr(lambda *x: _Replay()(jax.make_jaxpr(part)(*arrays), x))(*arrays)
    assert not {"scan", "cond"} & {step.primitive.name for step in line.eqns}
    for found, expected in zip(jax.jit(jaxpr_as_fun(line))(*arrays), part(*arrays), strict=True):
        np.testing.assert_allclose(found, expected)


# Those of TensorRT's operator table that we use.
TENSORRT = set(
    """Abs Add And ArgMax Cast Clip Concat Conv Cos CumSum Div Einsum Equal Exp Expand Floor Gather GatherND Gemm
    Greater GreaterOrEqual Identity Less LessOrEqual Log MatMul Max Mean Min Mul Neg Not Or Pad Pow Range
    ReduceLogSumExp ReduceMax ReduceMin ReduceProd ReduceSum ReduceSumSquare Relu Reshape ScatterElements
    ScatterND Shape Sign Sin Slice Split Sqrt Squeeze Sub Tile Transpose Unsqueeze Where""".split()  # noqa: SIM905
)


@pytest.fixture(scope="module")
def onnx_file(tmp_path_factory):
    """In a process of its own, since the converter patches JAX."""
    pytest.importorskip("jax2onnx")
    path = tmp_path_factory.mktemp("onnx") / "model.onnx"
    printed = finish(start("export", "--size", "320x256", "--size1", "288x224", "--channel", "--batch", 2, "-o", path))
    assert printed == f"Wrote {path}\n"
    return path


@pytest.mark.slow
@pytest.mark.parametrize("runtime", ["onnxruntime", "openvino"])
def test_the_onnx_model_takes_the_authors_input_in_two_sizes(onnx_file, matcher, runtime):
    library, names = pytest.importorskip(runtime), ("keypoints0", "keypoints1", "confidence", "valid")
    inputs = {"image0": BATCH[0][:, None], "image1": BATCH[1][:, None, :224, :288].copy()}
    if runtime == "openvino":
        results = library.Core().compile_model(onnx_file, "CPU", {"INFERENCE_PRECISION_HINT": "f32"})(inputs)
        values = [results[name] for name in names]
    else:
        values = library.InferenceSession(onnx_file, providers=["CPUExecutionProvider"]).run(names, inputs)
    assert_the_matchers_result(dict(zip(names, values, strict=True)), matcher, IMAGE1[:224, :288])


@pytest.mark.slow
def test_the_onnx_graph_keeps_to_tensorrts_table(onnx_file):
    import onnx

    graph = onnx.load(onnx_file).graph
    assert {node.op_type for node in graph.node} - TENSORRT == set()
    for node in graph.node:
        settings = {attribute.name: onnx.helper.get_attribute_value(attribute) for attribute in node.attribute}
        assert settings.get("reduction", b"none") == b"none"
        assert b"..." not in settings.get("equation", b"")
        assert node.op_type != "CumSum" or node.input[1] in {constant.name for constant in graph.initializer}


@pytest.mark.slow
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
    assert f"Route: {results['route']}" in printed
    assert results["agreement_with_cpu"]["0.1 px"] > 0.9
    assert results["training"]["ms_per_step"] > 0 < results["training"]["loss"]
    assert results["versions"]["jax"]
    assert "JAX finds only cpu" in cli("benchmark", "--backend", "tpu", code=1)


@pytest.mark.slow
def test_consensus_exports_to_onnx(tmp_path):
    runtime, names = pytest.importorskip("onnxruntime"), ("keypoints0", "keypoints1", "confidence", "valid")
    pytest.importorskip("jax2onnx")
    finish(start("export", "--size", "320x256", "--no-align", "-o", tmp_path / "model.onnx"))
    session = runtime.InferenceSession(tmp_path / "model.onnx", providers=["CPUExecutionProvider"])
    *found, valid = (x[0] for x in session.run(names, {"image0": IMAGE0[None], "image1": IMAGE1[None]}))
    assert valid.sum() > 300
    assert agreement(Matches(*found)[valid], Matcher(align=False, search=False).match(IMAGE0, IMAGE1)) >= 0.99
