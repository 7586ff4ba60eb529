"""Keeps the import paths of released modules that have moved."""

import importlib
import importlib.abc
import importlib.machinery
import sys
from types import ModuleType

_HOMES = {
    "benchmark": "evaluation",
    "benchmark.seeded": "evaluation.seeded",
    "benchmark.stages": "evaluation.stages",
    "drawing": "io.drawing",
    "fitting": "inference.fitting",
    "geometry": "ops.geometry",
    "hosts": "inference.hosts",
    "images": "io.images",
    "prefetch": "io.prefetch",
    "printing": "io.printing",
    "programs": "inference.programs",
}


class MovedModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, path: object, target: object = None) -> importlib.machinery.ModuleSpec | None:
        package, _, module = name.partition(".")
        return importlib.machinery.ModuleSpec(name, self) if package == __package__ and module in _HOMES else None

    def exec_module(self, module: ModuleType) -> None:
        home = _HOMES[module.__name__.partition(".")[2]]
        sys.modules[module.__name__] = importlib.import_module(f"{__package__}.{home}")
