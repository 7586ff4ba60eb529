import gc
import importlib.metadata
import os
import shutil
import tempfile
from pathlib import Path

# Before JAX is imported. Workers and subprocesses inherit these.
_OWNS_HOME = "ELOFTR_TEST_HOME" not in os.environ
if _OWNS_HOME:
    os.environ["ELOFTR_TEST_HOME"] = tempfile.mkdtemp(prefix="eloftr-tests-")
# Compiling takes most of the suite's time, and these shorten it. A few tests use `helpers.as_shipped`.
_FLAGS = ["--xla_backend_optimization_level=0"]
if importlib.metadata.version("jaxlib").startswith("0.10."):  # Other releases abort on a flag that they lack.
    _FLAGS += [
        "--xla_cpu_use_fusion_emitters=false",
        "--xla_cpu_parallel_codegen_split_count=1",
        "--xla_llvm_disable_expensive_passes=true",
    ]
os.environ |= {
    "JAX_PLATFORMS": os.environ.get("ELOFTR_TEST_PLATFORMS", "cpu"),
    "JAX_NUM_CPU_DEVICES": "2",
    # It lasts, so a second run of the suite compiles nothing.
    "JAX_COMPILATION_CACHE_DIR": str(Path(__file__).parents[1] / ".pytest_cache" / "compiled"),
    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.1",
    "XLA_FLAGS": " ".join(_FLAGS),
    "JAX_TRACEBACK_IN_LOCATIONS_LIMIT": "0",
    "XDG_CACHE_HOME": os.environ["ELOFTR_TEST_HOME"],
    # The workers fill the cores, so a spare thread would only spin.
    "OPENBLAS_NUM_THREADS": "1",
    "HF_HUB_OFFLINE": "1",
    "ORT_DISABLE_TELEMETRY": "1",
}
# A worker keeps all its traced programs, which every full collection would walk.
gc.set_threshold(50_000, 20, 100)

import hypothesis  # noqa: E402
import pytest  # noqa: E402

from eloftr_jax import Matcher, ModelConfig  # noqa: E402
from eloftr_jax.cli.main import main  # noqa: E402
from eloftr_jax.evaluation.seeded import seeded_weights  # noqa: E402
from tests import buckets, helpers, scenery  # noqa: E402

hypothesis.settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
hypothesis.settings.load_profile("quick")


def pytest_unconfigure():
    if _OWNS_HOME:
        shutil.rmtree(os.environ["ELOFTR_TEST_HOME"], ignore_errors=True)


@pytest.fixture(scope="session")
def paper_weights():
    return seeded_weights(ModelConfig())


@pytest.fixture(scope="session")
def tiny_weights():
    return seeded_weights(helpers.TINY)


@pytest.fixture(scope="session")
def matcher():
    return Matcher()


@pytest.fixture(scope="session")
def views():
    return scenery.render_views()


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, checks its exit code, and returns all that it printed."""

    def run(*words, code=0):
        status = main([str(word) for word in words])
        printed = "".join(capsys.readouterr())
        assert status == code, printed
        return printed

    return run


@pytest.fixture
def bucket(tmp_path_factory):
    """gs://bucket, served in this process from the folder that is returned."""
    with buckets.stand_in(tmp_path_factory.mktemp("buckets")) as folder:
        yield folder
