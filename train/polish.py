"""Trains a polish stage on what `train.polish_examples` wrote, and stores it with WEIGHTS.

python -m train.polish WEIGHTS EXAMPLES OUT [--rounds 2] [--steps 24000] [--centred 0]

A stage of as many rounds in WEIGHTS is trained further. Run it again to resume.
"""

import argparse
import dataclasses
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float

from eloftr_jax.errors import InputError
from eloftr_jax.heads.dense import flow
from eloftr_jax.heads.dense.polish import BLANK, STRIDE, Answer, Polish
from eloftr_jax.model.functional import Weights
from eloftr_jax.ops.padding import CELL
from eloftr_jax.weights.load import load_weights
from eloftr_jax.weights.native import save_weights
from train.polish_examples import Example, read_examples
from train.stage import descend

_BATCH, _SIDE, _RATE, _FURTHER_RATE = 6, 112, 0.005, 0.0025
# In pixels: the error that halves a match's worth, and the one at which its confidence should be a half.
_SHARP, _RIGHT = 0.3, 1.0
# Bounds what a point that is lost anyway can cost.
_FLOOR = 0.03
_EARLY_ROUNDS = 0.3


def draw(examples: list[Example], rng: np.random.Generator, centred: float = 0.0) -> Example:
    """A crop, mirrored and transposed at random. Those with something to find come up more often.

    The share `centred` lies around such a place, so that a far view's small part counts as much as a near view's whole.
    """
    while True:
        example = examples[rng.integers(len(examples))]
        ends = (np.array(example.visible.shape) * STRIDE - _SIDE) // CELL
        y, x = CELL * rng.integers(ends)
        if centred and rng.random() < centred and len(places := np.argwhere(_findable(example.shift, example.visible))):
            y, x = CELL * np.clip((STRIDE * rng.choice(places) - _SIDE // 2) // CELL, 0, ends - 1)
        # One sample more than is needed, so that a mirrored crop still starts on the grid.
        images, cues, shift, visible = (
            part[y // step : (y + _SIDE) // step + 1, x // step : (x + _SIDE) // step + 1]
            for part, step in zip(example, (1, CELL, STRIDE, STRIDE), strict=True)
        )
        if rng.random() < 0.2 + 2 * np.mean(_findable(shift, visible)):
            break
    right, down, order = rng.choice([-1, 1], 3)
    parts = images, cues, (shift * np.array([right, down], np.float32))[..., ::order], visible
    return Example(*(part[::down, ::right][:-1, :-1].swapaxes(0, int(order < 0)) for part in parts))


def _findable(shift: Float[np.ndarray, "h w 2"], visible: Bool[np.ndarray, "h w"]) -> Bool[np.ndarray, "h w"]:
    across, down = np.moveaxis(np.abs(shift, dtype=np.float32), -1, 0)
    return visible & (np.maximum(across, down) < CELL)


def loss(params: Any, batch: Example, rounds: int) -> Float[Array, ""]:
    """For each round: a robust loss on the position, and a cross-entropy on the confidence."""
    cues = jnp.asarray(batch.cues, jnp.float32)
    # Errors count as if shared between the images, as a pose's estimator counts them.
    area = jnp.maximum(jnp.exp(2 * flow.spread(cues, None, CELL // STRIDE)[..., 1]), 1 / 8)

    def of_round(answer: Answer) -> Float[Array, ""]:
        squared = jnp.square(answer.shift - batch.shift).sum(axis=-1) * 2 * area / (1 + area)
        position = -jnp.log(1 / (1 + jnp.sqrt(squared + 0.003) / _SHARP) + _FLOOR)
        right = jax.lax.stop_gradient(batch.visible / (1 + squared / _RIGHT**2))
        return jnp.mean(batch.visible * position + optax.sigmoid_binary_cross_entropy(answer.logit, right))

    *early, last = map(of_round, Polish(rounds).apply({"params": params}, batch.images / 255, cues, None))
    return last + _EARLY_ROUNDS * sum(early)


def fit(
    examples: list[Example], rounds: int, steps: int, checkpoint: Path, start: Any = None, centred: float = 0.0
) -> Any:
    """The stage's parameters, from `start` or else from random ones."""
    params = start or jax.jit(Polish(rounds).init)(jax.random.key(0, impl="unsafe_rbg"), *BLANK)["params"]
    crop = partial(draw, examples, centred=centred)
    return descend(
        partial(loss, rounds=rounds), params, crop, _BATCH, _FURTHER_RATE if start else _RATE, steps, checkpoint
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("weights")
    parser.add_argument("examples", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--steps", type=int, default=24000)
    parser.add_argument("--centred", type=float, default=0.0)
    args = parser.parse_args()
    weights, checkpoint = load_weights(args.weights), args.output.with_suffix(f".{args.rounds}-{args.steps}.npz")
    config = dataclasses.replace(weights.config, polish=args.rounds)
    if not (examples := read_examples(args.examples)):
        raise InputError(f"{args.examples}: no examples; `python -m train.polish_examples` writes them")
    start = weights.variables["params"]["polish"] if weights.config.polish == args.rounds else None
    params = weights.variables["params"] | {
        "polish": fit(examples, args.rounds, args.steps, checkpoint, start, args.centred)
    }
    save_weights(Weights(config, weights.variables | {"params": params}), args.output)
    checkpoint.unlink(missing_ok=True)


if __name__ == "__main__":
    main()
