"""The loop that trains one small stage on stored examples, on one device."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from eloftr_jax.io.files import write_bytes
from eloftr_jax.ops import compiler
from eloftr_jax.training.muon import muon

_WARM_UP, _DECAY, _SAVE_EVERY = 100, 0.02, 500


def descend(
    loss: Callable[[Any, Any], Float[Array, ""]],
    params: Any,
    draw: Callable[[np.random.Generator], Any],
    batch_size: int,
    peak_rate: float,
    steps: int,
    checkpoint: Path,
) -> Any:
    """The trained parameters. `draw` gives one example. It resumes from `checkpoint`, if that exists."""
    up, down = (
        optax.linear_schedule(0, peak_rate, _WARM_UP),
        optax.linear_schedule(peak_rate, 0, max(steps - _WARM_UP, 1)),
    )
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), muon(optax.join_schedules([up, down], [_WARM_UP]), _DECAY))

    def update(state: Any, batch: Any) -> tuple[Any, Float[Array, ""]]:
        step, params, moments = state
        value, gradient = jax.value_and_grad(loss)(params, batch)
        updates, moments = optimizer.update(gradient, moments, params)
        return (step + 1, optax.apply_updates(params, updates), moments), value

    state, values = (jnp.zeros((), jnp.int32), params, optimizer.init(params)), []
    if checkpoint.exists():
        with np.load(checkpoint, allow_pickle=False) as saved:
            state = jax.tree.unflatten(jax.tree.structure(state), list(saved.values()))
    update = jax.jit(update, compiler_options=compiler.options())
    for step in range(int(state[0]), steps):
        rng = np.random.default_rng(step)
        state, value = update(
            state, jax.tree.map(lambda *parts: np.stack(parts), *(draw(rng) for _ in range(batch_size)))
        )
        values.append(float(value))
        if (step + 1) % _SAVE_EVERY == 0:
            np.savez(file := io.BytesIO(), *jax.tree.leaves(state))
            write_bytes(checkpoint, file.getvalue())
            print(f"step {step + 1} of {steps}: loss {np.mean(values[-_SAVE_EVERY:]):.4f}", flush=True)
    return state[1]
