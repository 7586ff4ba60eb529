"""The command line of the scripts that store a stage's examples, one file for each pair."""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np

from eloftr_jax.data.pair import Pair
from eloftr_jax.io.settings import read_settings
from eloftr_jax.model.functional import Weights
from eloftr_jax.training.config import TrainConfig
from eloftr_jax.training.setup import open_data
from eloftr_jax.weights.load import load_weights


def write_all(write: Callable[[Weights, Pair, np.random.Generator, Path], None], usage: str | None, pairs: int) -> None:
    """Calls `write` for each pair whose file is missing. `pairs` is the default of that flag."""
    parser = argparse.ArgumentParser(description=usage)
    parser.add_argument("config")
    parser.add_argument("weights")
    parser.add_argument("folder", type=Path)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--pairs", type=int, default=pairs)
    parser.add_argument("--first", type=int, default=0)
    args = parser.parse_args()
    config, weights = read_settings(TrainConfig, args.config, args.overrides), load_weights(args.weights)
    source = open_data(config, args.folder)[0]
    for number in range(args.first, args.first + args.pairs):
        if not (path := args.folder / f"{number:06}.npz").exists():
            rng = np.random.default_rng([config.seed, number])
            write(weights, source.draw(int(rng.integers(source.scenes)), rng), rng, path)
