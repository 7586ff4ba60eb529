"""The core-seconds that tracing and compiling take at 640x480, for the bundled network and for each head alone.

python -m eval.speed.compiling
"""

import argparse
import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from eloftr_jax import functional, load_weights
from eloftr_jax.io.printing import format_table
from eloftr_jax.ops import compiler
from eval.speed.kernels import without


def core_seconds(left_out: str, function: Callable[..., Any], *arguments: Any) -> float:
    with without(left_out):
        start = time.process_time()
        jax.jit(function, compiler_options=compiler.options()).lower(*arguments).compile()
        return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--turns", type=int, default=5)
    turns = parser.parse_args().turns
    jax.config.update("jax_enable_compilation_cache", False)
    weights, image = load_weights(), jax.ShapeDtypeStruct((1, 480, 640), np.float32)

    def network(weights: Any, *images: Any) -> Any:
        return functional.describe(weights, *(functional.encode(weights, x) for x in images))

    descriptors = jax.eval_shape(network, weights, image, image)
    programs: dict[str, Any] = {"network": ("", network, weights, image, image)}
    for name in ("paper_head", "align_head", "dense_head"):
        programs[name] = "", getattr(functional, name), weights, *descriptors
    programs["dense_head without polish's kernel"] = "propose", functional.dense_head, weights, *descriptors
    rounds = [[core_seconds(*program) for program in programs.values()] for _ in range(turns)]
    medians = [statistics.median(column) for column in zip(*rounds, strict=True)]
    rows = [[name, x, x / medians[0]] for name, x in zip(programs, medians, strict=True)]
    print(format_table(["program", "core-seconds", "times the network's"], rows, decimals=1))


if __name__ == "__main__":
    main()
