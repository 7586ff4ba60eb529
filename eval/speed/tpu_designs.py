"""Compiles matching for one TPU v5e chip. Nothing is run.

python -m eval.speed.tpu_designs [--sizes 640x480] [--batches 1 8] [--hlo FOLDER]
"""

import argparse
import contextlib
import itertools
from pathlib import Path
from unittest import mock

import jax

from eloftr_jax.cli.options import size
from eloftr_jax.io.files import write_text
from eloftr_jax.io.printing import format_table
from eloftr_jax.model.config import Precision
from train import compilers

# The precision of each design, and whether it takes the scores in tiles.
DESIGNS: dict[str, tuple[Precision, bool]] = {
    "float32": ("float32", True),
    "bfloat16": ("bfloat16", True),
    "bfloat16, whole score matrix": ("bfloat16", False),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=size, nargs="+", default=[(640, 480), (1152, 1152)])
    parser.add_argument("--batches", type=int, nargs="+", default=[1])
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=["bfloat16"])
    parser.add_argument(
        "--hlo", type=Path, metavar="DIR", help="write the programs, which hold the compiler's estimates"
    )
    args, rows = compilers.enter(parser), []
    for (width, height), batch, design in itertools.product(args.sizes, args.batches, args.designs):
        (precision, tiled), name = DESIGNS[design], f"{width}x{height}, batch {batch}, {design}"
        jax.clear_caches()
        with contextlib.nullcontext() if tiled else mock.patch("eloftr_jax.ops.scores.TILE", 2**60):
            traced = compilers.traced_matching(compilers.v5e_mesh(1), (width, height), batch, precision)
        text, costs = compilers.compile_for_tpu(traced)
        rows.append([name, *costs])
        if args.hlo:
            write_text(args.hlo / f"{name.replace(', ', '-').replace(' ', '')}.hlo", text)
    print(format_table(["TPU v5e, compiled", *compilers.COST_HEADER], rows, decimals=2))


if __name__ == "__main__":
    main()
