"""Compiles a training step for TPU v5e, says whether it fits, and lowers it for CUDA. Nothing is run.

python -m train.tpu_fit [CONFIG] [key=value ...]
"""

import argparse
import sys
import time
from functools import partial
from typing import Any

import jax
import numpy as np

from eloftr_jax.data.pair import Pair, View
from eloftr_jax.io.files import write_text
from eloftr_jax.io.printing import format_table
from eloftr_jax.io.settings import read_settings
from eloftr_jax.training.config import TrainConfig
from eloftr_jax.training.optimizer import make_optimizer, make_schedule
from eloftr_jax.training.step import AXIS, new_state, train_step
from eloftr_jax.weights.layout import zero_weights
from train import libtpu

CHIPS = 4
CHIP_GB = 16


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", nargs="?", default="configs/megadepth.yaml")
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--pairs", type=int, default=2, help="a chip, in each accumulated part")
    parser.add_argument("--hlo", metavar="FILE", help="write the compiled program, with its estimates")
    args = libtpu.enter(parser)
    config = read_settings(TrainConfig, args.config, args.overrides)
    optimizer = make_optimizer(config, make_schedule(config, pairs_per_epoch=36800))
    state = jax.eval_shape(partial(new_state, optimizer=optimizer), zero_weights(config.model))

    def field(dtype: type, *shape: int) -> Any:
        return jax.ShapeDtypeStruct((config.accumulate, CHIPS * args.pairs, *shape), dtype)

    width, height = config.data.size
    view = View(
        field(np.uint8, height, width), field(np.float32, height, width), field(np.float32, 3, 3), field(np.int32, 2)
    )
    batch = Pair(view, view, field(np.float32, 4, 4), field(np.int32))

    # This is what pmap builds, but pmap needs devices that exist.
    mesh, specs = libtpu.v5e_mesh(CHIPS, AXIS), (jax.P(), jax.P(None, AXIS))
    step = partial(train_step, config=config, optimizer=optimizer)
    mapped = partial(jax.shard_map, step, in_specs=specs, out_specs=jax.P(), check_vma=False)
    placed = tuple(jax.NamedSharding(mesh, spec) for spec in specs)
    started = time.process_time()
    program = jax.jit(mapped(mesh=mesh), in_shardings=placed, donate_argnums=0).lower(state, batch).compile()
    costs = [*libtpu.costs(program), (time.process_time() - started) / 60]
    if args.hlo:
        write_text(args.hlo, program.as_text() or "")
    name = f"{width}x{height}, {args.pairs} pairs a chip, {config.precision}, remat {'on' if config.remat else 'off'}"
    print(format_table(["TPU v5e, compiled", *libtpu.COST_HEADER, "compile (core-minutes)"], [[name, *costs]]))

    traced = jax.jit(mapped(mesh=mesh.abstract_mesh)).trace(state, batch)
    print(
        f"Lowered for CUDA: {len(traced.lower(lowering_platforms=('cuda',)).as_text().splitlines())} lines of StableHLO"
    )
    if costs[0] > CHIP_GB:
        sys.exit(f"The step does not fit in {CHIP_GB} GB")


if __name__ == "__main__":
    main()
