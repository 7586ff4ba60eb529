import re
import subprocess
import sys

import pytest

from tests.helpers import ROOT

PACKAGE = ROOT / "eloftr_jax"
# Each part may import from those before it.
ORDER = [
    "__version__",
    "errors",
    "ops",
    "model",
    "heads",
    "geometry",
    "io",
    "matches",
    "verification",
    "weights",
    "data",
    "inference",
    "search",
    "matcher",
    "evaluation",
    "training",
    "functional",
    "benchmark",
    "sfm",
    "export",
    "cli",
    "__init__",
    "__main__",
]


def imports(path):
    return re.findall(r"from eloftr_jax(?:\.| import )(\w+)", path.read_text())


def test_imports_point_one_way():
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        assert [name for name in imports(path) if ORDER.index(name) > ORDER.index(part)] == [], path


def test_the_model_knows_nothing_of_our_stages():
    for path in PACKAGE.glob("model/*.py"):
        assert set(imports(path)) <= {"errors", "ops", "model"}, path
        assert not re.search(r"align|consensus|polish|\bsky|search|bundled", path.read_text(), re.IGNORECASE), path


@pytest.mark.parametrize("module", ["matcher", "functional", "benchmark.machine", "evaluation.run", "training.loop"])
def test_a_module_imports_only_what_it_uses(module):
    code = f"import sys, eloftr_jax.{module}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True, cwd=ROOT).stdout
    assert not {"grain", "tensorflow_datasets", "poselib", "pycolmap", "tensorboardX", "torch"} & set(loaded.split())
