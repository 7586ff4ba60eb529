"""Compiles a training step for TPU v5e, and says whether it fits. Nothing is run.

python -m train.tpu_fit [CONFIG] [key=value ...] [--hlo FILE]
"""

import argparse
import sys

from eloftr_jax.io.files import write_text
from eloftr_jax.io.printing import format_table
from eloftr_jax.io.settings import read_settings
from eloftr_jax.projects.bundled.training import TrainConfig
from train import compilers

CHIPS = 4
CHIP_GB = 16


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", nargs="?", default="configs/megadepth.yaml")
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--pairs", type=int, default=2, help="a chip, in each accumulated part")
    parser.add_argument(
        "--hlo", metavar="FILE", help="write the compiled program, which holds the compiler's estimates"
    )
    args = compilers.enter(parser)
    config = read_settings(TrainConfig, args.config, args.overrides)
    text, costs = compilers.compile_for_tpu(compilers.traced_step(compilers.v5e_mesh(CHIPS), config, args.pairs))
    if args.hlo:
        write_text(args.hlo, text)
    name = "{}x{}, ".format(*config.data.size) + f"{args.pairs} pairs a chip, {config.precision}, remat={config.remat}"
    print(format_table(["TPU v5e, compiled", *compilers.COST_HEADER], [[name, *costs]]))
    if costs[0] > CHIP_GB:
        sys.exit(f"The step does not fit in {CHIP_GB} GB")


if __name__ == "__main__":
    main()
