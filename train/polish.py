"""Trains a polish stage on what `train.polish_examples` wrote, and stores it with the weights that made those.

python -m train.polish WEIGHTS EXAMPLES OUT [--rounds 2] [--steps 24000]

Run it again to resume.
"""

import argparse
import dataclasses
import io
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from eloftr_jax.errors import InputError
from eloftr_jax.io.files import write_bytes
from eloftr_jax.model.functional import Weights
from eloftr_jax.model.polish import BLANK, STRIDE, Answer, Polish
from eloftr_jax.ops import compiler, flow
from eloftr_jax.ops.padding import CELL
from eloftr_jax.training.muon import muon
from eloftr_jax.weights.load import load_weights
from eloftr_jax.weights.native import save_weights
from train.polish_examples import Example, read_examples

_BATCH, _SIDE, _RATE, _DECAY, _SAVE_EVERY = 6, 112, 0.005, 0.02, 500
# In pixels: the error that halves a match's worth, and the one at which its confidence should be a half.
_SHARP, _RIGHT = 0.3, 1.0
# Bounds what a point that is lost anyway can cost.
_FLOOR = 0.03
_EARLY_ROUNDS = 0.3


def draw(examples: list[Example], rng: np.random.Generator) -> Example:
    """A crop, mirrored and transposed at random. Those with something to find come up more often."""
    while True:
        example = examples[rng.integers(len(examples))]
        y, x = CELL * rng.integers((np.array(example.visible.shape) * STRIDE - _SIDE) // CELL)
        # One sample more than is needed, so that a mirrored crop still starts on the grid.
        images, cues, shift, visible = (
            part[y // step : (y + _SIDE) // step + 1, x // step : (x + _SIDE) // step + 1]
            for part, step in zip(example, (1, CELL, STRIDE, STRIDE), strict=True)
        )
        if rng.random() < 0.2 + 2 * np.mean(visible & (np.abs(shift).max(axis=-1) < CELL)):
            break
    right, down, order = rng.choice([-1, 1], 3)
    parts = images, cues, (shift * np.array([right, down], np.float32))[..., ::order], visible
    return Example(*(part[::down, ::right][:-1, :-1].swapaxes(0, int(order < 0)) for part in parts))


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


def fit(examples: list[Example], rounds: int, steps: int, checkpoint: Path) -> Any:
    """The stage's parameters."""
    rate = optax.schedules.join_schedules(
        [optax.linear_schedule(0, _RATE, 100), optax.linear_schedule(_RATE, 0, max(steps - 100, 1))], [100]
    )
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), muon(rate, _DECAY))

    def update(state: Any, batch: Example) -> tuple[Any, Float[Array, ""]]:
        step, params, moments = state
        value, gradient = jax.value_and_grad(loss)(params, batch, rounds)
        updates, moments = optimizer.update(gradient, moments, params)
        return (step + 1, optax.apply_updates(params, updates), moments), value

    params = jax.jit(Polish(rounds).init)(jax.random.key(0, impl="unsafe_rbg"), *BLANK)["params"]
    state, values = (jnp.zeros((), jnp.int32), params, optimizer.init(params)), []
    if checkpoint.exists():
        with np.load(checkpoint, allow_pickle=False) as saved:
            state = jax.tree.unflatten(jax.tree.structure(state), list(saved.values()))
    update = jax.jit(update, compiler_options=compiler.options())
    for step in range(int(state[0]), steps):
        rng = np.random.default_rng(step)
        crops = [draw(examples, rng) for _ in range(_BATCH)]
        state, value = update(state, Example(*map(np.stack, zip(*crops, strict=True))))
        values.append(float(value))
        if (step + 1) % _SAVE_EVERY == 0:
            np.savez(file := io.BytesIO(), *jax.tree.leaves(state))
            write_bytes(checkpoint, file.getvalue())
            print(f"step {step + 1} of {steps}: loss {np.mean(values[-_SAVE_EVERY:]):.4f}", flush=True)
    return state[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("weights")
    parser.add_argument("examples", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--steps", type=int, default=24000)
    args = parser.parse_args()
    weights, checkpoint = load_weights(args.weights), args.output.with_suffix(f".{args.rounds}-{args.steps}.npz")
    config = dataclasses.replace(weights.config, polish=args.rounds)
    if not (examples := read_examples(args.examples)):
        raise InputError(f"{args.examples}: no examples; `python -m train.polish_examples` writes them")
    params = weights.variables["params"] | {"polish": fit(examples, args.rounds, args.steps, checkpoint)}
    save_weights(Weights(config, weights.variables | {"params": params}), args.output)
    checkpoint.unlink(missing_ok=True)


if __name__ == "__main__":
    main()
