"""Writes what the consensus stage learns from: pairs, with the candidates that the finished network offers for them.

python -m train.consensus_examples CONFIG WEIGHTS FOLDER [--pairs 2000]

A pair of 512x384 takes about 4 MB. Run it again to resume. With --first and --pairs, processes share the work.
"""

import argparse
import io
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from eloftr_jax.data.pair import Pair, View
from eloftr_jax.io.files import write_bytes
from eloftr_jax.io.settings import read_settings
from eloftr_jax.model.candidates import Candidates, best_candidates
from eloftr_jax.model.functional import Weights, describe, encode
from eloftr_jax.ops import compiler
from eloftr_jax.training.config import TrainConfig
from eloftr_jax.training.setup import open_data
from eloftr_jax.weights.load import load_weights


class Example(NamedTuple):
    pair: Pair
    given: tuple[Candidates, Candidates]


def write_example(example: Example, path: Path) -> None:
    np.savez(file := io.BytesIO(), *jax.tree.leaves(example))
    write_bytes(path, file.getvalue())


def read_example(path: Path) -> Example:
    with np.load(path, allow_pickle=False) as file:
        arrays = iter(file.values())
        view0, view1 = (View(*islice(arrays, len(View._fields))) for _ in range(2))
        pair = Pair(view0, view1, next(arrays), next(arrays))
        given0, given1 = (Candidates(*islice(arrays, len(Candidates._fields))) for _ in range(2))
    return Example(pair, (given0, given1))


@partial(jax.jit, compiler_options=compiler.options())
def _candidates(weights: Weights, pair: Pair) -> tuple[Candidates, Candidates]:
    pyramids = (encode(weights, view.image[None] / 255, view.size[None]) for view in pair[:2])
    given0, given1 = jax.tree.map(lambda x: x[0], best_candidates(weights.config, *describe(weights, *pyramids)))
    return _halved(given0), _halved(given1)


def _halved(given: Candidates) -> Candidates:
    return given._replace(descriptor=given.descriptor.astype(np.float16))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config")
    parser.add_argument("weights")
    parser.add_argument("folder", type=Path)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--pairs", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0)
    args = parser.parse_args()
    config, weights = read_settings(TrainConfig, args.config, args.overrides), load_weights(args.weights)
    source = open_data(config, args.folder)[0]
    for number in range(args.first, args.first + args.pairs):
        if (path := args.folder / f"{number:06}.npz").exists():
            continue
        rng = np.random.default_rng([config.seed, number])
        pair = source.draw(int(rng.integers(source.scenes)), rng)
        write_example(Example(pair, _candidates(weights, pair)), path)


if __name__ == "__main__":
    main()
