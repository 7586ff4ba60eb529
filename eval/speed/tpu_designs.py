"""Compiles matching for one TPU v5e chip, as it is and in the designs that it was chosen over. Nothing is run.

python -m eval.speed.tpu_designs
"""

import argparse
import contextlib
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np

from eloftr_jax.cli.options import size
from eloftr_jax.io.printing import format_table
from eloftr_jax.model.config import ModelConfig, Precision
from eloftr_jax.model.functional import match
from eloftr_jax.weights.layout import zero_weights
from train import libtpu

# The precision of each design, and what it replaces.
DESIGNS: dict[str, tuple[Precision, dict[str, Any]]] = {
    "float32": ("float32", {}),
    "bfloat16": ("bfloat16", {}),
    "bfloat16, whole score matrix": ("bfloat16", {"ops.scores.TILE_ROWS": 2**30}),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=size, nargs="+", default=[(640, 480), (1152, 1152)])
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    args = libtpu.enter(parser)
    chip = jax.NamedSharding(libtpu.v5e_mesh(1, "chip"), jax.P())
    weights, rows = zero_weights(ModelConfig(fused=True)), []
    for width, height in args.sizes:
        image = jax.ShapeDtypeStruct((1, height, width), np.float32)
        for name in args.designs:
            precision, replacements = DESIGNS[name]
            with contextlib.ExitStack() as stack:
                for target, replacement in replacements.items():
                    stack.enter_context(mock.patch(f"eloftr_jax.{target}", replacement))
                jax.clear_caches()
                program = (
                    jax.jit(partial(match, precision=precision), in_shardings=chip)
                    .lower(weights, image, image)
                    .compile()
                )
            rows.append([f"{width}x{height}, {name}", *libtpu.costs(program)])
    print(format_table(["TPU v5e, compiled", *libtpu.COST_HEADER], rows, decimals=2))


if __name__ == "__main__":
    main()
