"""Why a run's steps stopped being finite, and what it takes to repeat the first of them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from eloftr_jax.data.pair import Pair
from eloftr_jax.model.weights import Weights
from eloftr_jax.training.config import TrainConfig
from eloftr_jax.training.objective import loss
from eloftr_jax.training.outputs import Losses
from eloftr_jax.training.step import parameter_name
from eloftr_jax.weights.native import save_weights

_LISTED = 4


def explain(
    config: TrainConfig,
    losses: Losses,
    weights: Weights,
    step: int,
    metrics: dict[str, Any],
    batch: Pair,
    names: Sequence[str],
    folder: Path,
) -> str:
    """`weights` are as they were before that step, since none after it has changed them. `names` are its pairs'."""
    file = folder / ("batch.npz" if jax.process_count() == 1 else f"batch-{jax.process_index()}.npz")
    batch.save(file)
    if jax.process_index() == 0:
        save_weights(weights, folder / "weights.safetensors")

    @jax.jit
    def finite(weights: Weights, pair: Pair) -> Any:
        def of(params: Any) -> Any:
            key = jax.random.fold_in(jax.random.key(config.seed), step - 1)
            changed = Weights(weights.config, weights.variables | {"params": params})
            total, (terms, _) = loss(changed, pair, config.loss, config.mode(), losses=losses, key=key)
            return total, terms

        return jax.tree.map(lambda x: jnp.isfinite(x).all(), jax.grad(of, has_aux=True)(weights.variables["params"]))

    guilty, modules = [], dict[str, None]()
    for index, name in enumerate(names):
        gradient, terms = jax.device_get(finite(weights, jax.tree.map(lambda x, i=index: x[i : i + 1], batch)))
        broken = [parameter_name(path) for path, ok in jax.tree.leaves_with_path(gradient) if not ok]
        broken = [x for x in broken if config.mode().trains(x) and not x.startswith(config.frozen)]
        guilty += [name] if broken or not terms["loss"] else []
        modules |= dict.fromkeys(x.rpartition("/")[0] or x for x in broken)

    if bad := [name for name, x in metrics.items() if name not in ("loss", "gradient_norm") and not np.isfinite(x)]:
        what = f"the loss term {_some(bad)} was not finite"
    else:
        other = "batch statistics" if np.isfinite(metrics["gradient_norm"]) else "norm of the gradient"
        what = f"every loss term was finite, but not the {f'gradient of {_some(list(modules))}' if modules else other}"
    where = f"on {_some(guilty)}" if guilty else f"on no pair alone, but on {_some(names)} together"
    # Weights that have blown up break the paper's losses on every pair.
    advice = " Try a lower optimizer.learning_rate, or precision=float32." * ("coarse" in bad and guilty == list(names))
    return (
        f"stopped after {config.max_skipped} non-finite steps in a row. At the first, step {step}, {what}, {where}."
        f"{advice} To repeat it, give `functional.loss` the weights and {file.name} (by `Pair.load`) in {folder}. "
        "The last checkpoint is kept"
    )


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:_LISTED]) + (f" and {len(names) - _LISTED} more" if len(names) > _LISTED else "")
