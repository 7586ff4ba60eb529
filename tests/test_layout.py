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
    "geometry",
    "io",
    "matches",
    "verification",
    "weights",
    "data",
    "runtime",
    "inference",
    "evaluation",
    "training",
    "export",
    "toolkit",
    "projects",
    "loading",
    "matcher",
    "learning",
    "scoring",
    "functional",
    "integrations",
    "benchmark",
    "sfm",
    "cli",
    "__init__",
    "__main__",
]
CORE = "model", "inference", "training", "evaluation", "weights", "data", "export", "runtime"


def imports(path):
    return re.findall(r"from eloftr_jax(?:\.| import )(\w+)", path.read_text())


def test_imports_point_one_way():
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        assert [name for name in imports(path) if ORDER.index(name) > ORDER.index(part)] == [], path


def test_the_model_imports_only_operations():
    for path in PACKAGE.glob("model/*.py"):
        assert set(imports(path)) <= {"errors", "ops", "model"}, path


@pytest.mark.parametrize("part", CORE)
def test_the_core_names_no_project_and_none_of_their_stages(part):
    for path in (path for path in (PACKAGE / part).rglob("*") if path.suffix in (".py", ".yaml")):
        found = re.search(
            r"\b(projects|align|consensus|polish|sky|search\b|bundled|building|landmark)", path.read_text(), re.I
        )
        assert not found, (path, found)


def test_projects_use_public_names_alone_and_not_each_other():
    for path in PACKAGE.glob("projects/*/**/*.py"):
        assert set(imports(path)) <= {"toolkit", "errors", "geometry", "verification", "projects"}, path
        assert set(re.findall(r"eloftr_jax\.projects\.(\w+)", path.read_text())) <= {path.relative_to(PACKAGE).parts[1]}
        assert "import eloftr_jax" not in path.read_text()
    assert [path.parent for path in PACKAGE.rglob("functional.py")] == [PACKAGE]


def test_modules_import_only_what_they_use():
    modules = (f"eloftr_jax.{name}" for name in ("matcher", "functional", "benchmark.machine", "scoring", "learning"))
    code = f"import sys, {', '.join(modules)}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True, cwd=ROOT).stdout
    assert not {"grain", "tensorflow_datasets", "poselib", "pycolmap", "tensorboardX", "torch"} & set(loaded.split())
