"""Trains the consensus stage further, on what `train.consensus_examples` wrote. No step has to run the network.

python -m train.consensus WEIGHTS EXAMPLES OUT [--steps 6000]

Run it again to resume.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from eloftr_jax.errors import InputError
from eloftr_jax.model.functional import Weights
from eloftr_jax.training.consensus_loss import candidates_loss
from eloftr_jax.weights.load import load_weights
from eloftr_jax.weights.native import save_weights
from train.consensus_examples import Example, read_example
from train.stage import descend

_BATCH, _RATE = 2, 0.006


def fit(weights: Weights, paths: list[Path], steps: int, checkpoint: Path) -> Any:
    """The stage's parameters."""

    def draw(rng: np.random.Generator) -> Example:
        return read_example(paths[rng.integers(len(paths))])

    def loss(params: Any, batch: Example) -> Float[Array, ""]:
        return candidates_loss(
            weights.config, {"consensus": params}, batch.given, batch.pair, lambda x, real: x.mean(where=real)
        )

    return descend(loss, weights.variables["params"]["consensus"], draw, _BATCH, _RATE, steps, checkpoint)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("weights")
    parser.add_argument("examples", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--steps", type=int, default=6000)
    args = parser.parse_args()
    weights, checkpoint = load_weights(args.weights), args.output.with_suffix(f".{args.steps}.npz")
    if not weights.config.consensus:
        raise InputError(f"{args.weights}: no consensus stage; `python -m train.grow` adds one")
    if not (paths := sorted(args.examples.glob("*.npz"))):
        raise InputError(f"{args.examples}: no examples; `python -m train.consensus_examples` writes them")
    params = weights.variables["params"] | {"consensus": fit(weights, paths, args.steps, checkpoint)}
    save_weights(Weights(weights.config, weights.variables | {"params": params}), args.output)
    checkpoint.unlink(missing_ok=True)


if __name__ == "__main__":
    main()
