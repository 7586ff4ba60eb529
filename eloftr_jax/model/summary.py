"""A model's parts, for people."""

from typing import Any

import flax.linen as nn
import jax
import numpy as np
from tabulate import tabulate

from eloftr_jax.model.calls import init
from eloftr_jax.model.config import NetworkConfig
from eloftr_jax.model.network import EfficientLoFTR
from eloftr_jax.model.weights import Weights


def summary(model: Weights | NetworkConfig, size: tuple[int, int] = (640, 480), depth: int = 2) -> str:
    """A table of the parts down to `depth`, with their classes, the shapes that they return and their parameters.

    `size` is the images' (width, height). Nothing is computed.
    """
    weights = model if isinstance(model, Weights) else jax.eval_shape(lambda: init(jax.random.key(0), model))
    calls: dict[tuple[str, ...], list[str]] = {}

    def note(call: Any, args: Any, keywords: Any, context: Any) -> Any:
        module, listed = context.module, context.method_name == "__call__" and 0 < len(context.module.path) <= depth
        row = calls.setdefault(module.path, [type(module).__name__, ""]) if listed else ["", ""]
        found = call(*args, **keywords)
        row[1] = " ".join(dict.fromkeys("x".join(map(str, np.shape(x))) for x in jax.tree.leaves(found)))
        return found

    image = jax.ShapeDtypeStruct(weights.config.image_shape(1, size[1], size[0]), np.float32)
    run = nn.apply(lambda network, x: network.match(*network(x, x)), EfficientLoFTR(weights.config))
    with nn.intercept_methods(note):
        jax.eval_shape(run, weights.variables, image)
    params = weights.variables["params"]
    sizes = {tuple(key.key for key in path): x.size for path, x in jax.tree.leaves_with_path(params)}
    calls |= {(name,): ["", ""] for name in params if (name,) not in calls}

    def count(path: tuple[str, ...]) -> str:
        return f"{sum(size for name, size in sizes.items() if name[: len(path)] == path):,}"

    rows = [["/".join(path), *row, count(path)] for path, row in calls.items()] + [["all", "", "", count(())]]
    return tabulate(rows, ["Part", "Class", "Returns", "Parameters"], "github", disable_numparse=True)
