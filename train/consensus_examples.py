"""Writes what the consensus stage learns from: pairs, with the candidates that the finished network offers for them.

python -m train.consensus_examples CONFIG WEIGHTS FOLDER [--pairs 2000]

A pair of 512x384 takes about 4 MB. Run it again to resume. With --first and --pairs, processes share the work.
"""

import io
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from eloftr_jax.data.pair import Pair, View
from eloftr_jax.heads.dense.candidates import Candidates, best_candidates
from eloftr_jax.io.files import write_bytes
from eloftr_jax.model.functional import Weights, describe, encode
from eloftr_jax.ops import compiler
from train.examples import write_all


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


def _write(weights: Weights, pair: Pair, _: np.random.Generator, path: Path) -> None:
    write_example(Example(pair, _candidates(weights, pair)), path)


if __name__ == "__main__":
    write_all(_write, __doc__, pairs=2000)
