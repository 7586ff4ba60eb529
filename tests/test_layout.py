import re

from tests.helpers import ROOT

# Each part may import from those before it.
ORDER = [
    *(
        "errors",
        "ops",
        "alignment",
        "model",
        "io",
        "matches",
        "verification",
        "weights",
        "data",
        "inference",
        "matcher",
    ),
    *("training", "functional", "evaluation", "sfm", "export", "cli", "_moved", "__init__", "__main__"),
]


def test_imports_point_one_way():
    package = ROOT / "eloftr_jax"
    for path in package.rglob("*.py"):
        part = path.relative_to(package).parts[0].removesuffix(".py")
        imported = re.findall(r"from eloftr_jax(?:\.| import )(\w+)", path.read_text())
        assert [name for name in imported if ORDER.index(name) > ORDER.index(part)] == [], path
