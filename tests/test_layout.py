import re

from tests.helpers import ROOT

# Each part may import from those before it.
ORDER = [
    *("errors", "ops", "model", "io", "geometry", "printing", "prefetch", "hosts", "images", "drawing", "matches"),
    *("verification", "weights", "data", "fitting", "search", "programs", "runner", "matcher"),
    *("training", "functional", "evaluation", "sfm", "benchmark", "export", "cli", "__init__", "__main__"),
]


def test_imports_point_one_way():
    package = ROOT / "eloftr_jax"
    for path in package.rglob("*.py"):
        part = path.relative_to(package).parts[0].removesuffix(".py")
        imported = re.findall(r"from eloftr_jax(?:\.| import )(\w+)", path.read_text())
        assert [name for name in imported if ORDER.index(name) > ORDER.index(part)] == [], path
