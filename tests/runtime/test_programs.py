import jax
import numpy as np
import pytest

from eloftr_jax.runtime import code, programs

TRACES = []


def scaled(tree, factor):
    TRACES.append(factor)
    return {"value": tree["x"] * factor, "nothing": None}


@pytest.fixture
def in_new_process(tmp_path):
    """Calls `scaled` with a cache in `tmp_path`, and nothing in memory."""
    before = jax.config.values["jax_compilation_cache_dir"]
    jax.jit(lambda x: x + 1)(0)  # JAX's own cache settles on the suite's folder first.
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "cache"))
    TRACES.clear()

    def call(length, factor):
        programs._program.cache_clear()
        result = programs.call(scaled, jax.devices()[0], {"x": np.arange(length, dtype=np.float32)}, factor=factor)
        assert result["nothing"] is None
        np.testing.assert_array_equal(result["value"], factor * np.arange(length))

    yield call
    jax.config.update("jax_compilation_cache_dir", before)


def test_only_a_new_shape_setting_or_source_is_traced(monkeypatch, in_new_process):
    for length, factor in ((3, 2), (3, 2), (3, 5), (4, 2), (3, 5)):
        in_new_process(length, factor)
    assert TRACES == [2, 5, 2]
    monkeypatch.setattr(code, "_source_digest", lambda: "edited")
    in_new_process(3, 5)
    assert TRACES == [2, 5, 2, 5]


@pytest.mark.parametrize("kept", [0, 20, -1])
def test_a_damaged_program_is_replaced(tmp_path, in_new_process, kept):
    in_new_process(3, 2)
    (path,) = tmp_path.glob("cache/*.traced")
    path.write_bytes(path.read_bytes()[:kept])
    in_new_process(3, 2)
    in_new_process(3, 2)
    assert TRACES == [2, 2]


def test_a_cache_that_cannot_be_written_only_costs_time(tmp_path, in_new_process):
    (tmp_path / "cache").write_text("a file in the folder's place")
    in_new_process(3, 2)
    in_new_process(3, 2)
    assert TRACES == [2, 2]
