import copy
import functools
import gc
import importlib.metadata
import os
import shutil
import tempfile
from pathlib import Path
from unittest import mock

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
_MALLOC = {"tcache_count": 4096, "mmap_threshold": 2**25, "trim_threshold": 2**30}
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
    "OMP_NUM_THREADS": "1",
    "OPENCV_FOR_THREADS_NUM": "1",
    # Compilers make and drop small objects by the million, and memory that goes back must be cleared again.
    "GLIBC_TUNABLES": ":".join(f"glibc.malloc.{name}={value}" for name, value in _MALLOC.items()),
    "HF_HUB_OFFLINE": "1",
    "ORT_DISABLE_TELEMETRY": "1",
}
gc.set_threshold(50_000, 20, 100)

import hypothesis  # noqa: E402
import pytest  # noqa: E402
import skimage.data  # noqa: E402

from eloftr_jax import Matcher, ModelConfig  # noqa: E402
from eloftr_jax.cli.main import main  # noqa: E402
from eloftr_jax.data import consistency, evidence  # noqa: E402
from eloftr_jax.evaluation.seeded import seeded_weights  # noqa: E402
from tests import buckets, helpers, scenery  # noqa: E402

hypothesis.settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
hypothesis.settings.load_profile("quick")


def pytest_collection_finish():
    gc.freeze()


def pytest_runtest_logfinish():
    """A worker keeps all its traced programs, which every later collection would walk."""
    gc.collect()
    gc.freeze()


def pytest_unconfigure():
    if _OWNS_HOME:
        shutil.rmtree(os.environ["ELOFTR_TEST_HOME"], ignore_errors=True)


@pytest.fixture(scope="session", autouse=True)
def _photos_decoded_once():
    """scikit-image reads its samples anew at each call."""

    def once(load):
        kept = functools.cache(load)
        return lambda: copy.deepcopy(kept())

    with pytest.MonkeyPatch.context() as patch:
        for name in ("stereo_motorcycle", "astronaut", "camera", "coffee", "chelsea", "gravel", "brick", "moon"):
            patch.setattr(skimage.data, name, once(getattr(skimage.data, name)))
        yield


@pytest.fixture(scope="session", autouse=True)
def _features_found_once():
    """The checks of geometry meet the same five views hundreds of times."""
    kept = {}

    def features_of(image):
        if not isinstance(image, Path) or not image.is_file():
            return evidence.features_of(image)
        if (key := image.read_bytes()) not in kept:
            kept[key] = evidence.features_of(image)
        return kept[key]

    with mock.patch.object(consistency, "features_of", features_of):
        yield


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
