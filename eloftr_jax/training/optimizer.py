"""The learning-rate schedule and the optimiser."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Float

from eloftr_jax.training.config import TrainConfig

# Lets a relative update move a tensor that starts at zero.
_SMALLEST_SCALE = 1e-2


class Progress(NamedTuple):
    """Where a run resumes. The two are not in proportion if its batch size has changed."""

    steps: int = 0
    pairs: int = 0


def total_steps(config: TrainConfig, pairs_per_epoch: int, done: Progress = Progress()) -> int:
    if config.steps:
        return config.steps
    pairs = config.epochs * pairs_per_epoch
    if done.pairs == done.steps * config.batch_size:
        return max(1, round(pairs / config.batch_size))
    return done.steps + max(math.ceil((pairs - done.pairs) / config.batch_size - 1e-6), 0)


def make_schedule(config: TrainConfig, pairs_per_epoch: int, done: Progress = Progress()) -> optax.Schedule:
    """It goes by the pairs seen, in units of the present batch. Only the end of a run of `steps` goes by those."""
    settings, shift = config.optimizer, done.pairs / config.batch_size - done.steps
    scale, late = config.batch_size / settings.reference_batch, 0 if config.steps else shift
    steps = total_steps(config, pairs_per_epoch, done) + late
    halvings = [epoch * pairs_per_epoch / config.batch_size for epoch in settings.halve_at]

    def schedule(count: ArrayLike) -> Float[Array, ""]:
        step, seen = (jnp.asarray(count) + x if x else jnp.asarray(count) for x in (late, shift))
        if settings.schedule == "cosine":
            warm = min(settings.warmup_steps / scale, steps - 1)
            left = (1 + jnp.cos(jnp.pi * jnp.clip((step - warm) / (steps - warm), 0, 1))) / 2
        else:
            left = 0.5 ** (seen >= jnp.array(halvings)).sum()
        rate = settings.learning_rate * scale * left
        if settings.warmup_steps:
            rate *= jnp.minimum(0.1 + 0.9 * seen * scale / settings.warmup_steps, 1)
        if settings.cooldown:
            rate *= jnp.clip((steps - step) / (settings.cooldown * steps), 0, 1)
        return rate

    return schedule


def make_optimizer(config: TrainConfig, schedule: optax.Schedule) -> optax.GradientTransformation:
    settings = config.optimizer
    if settings.relative:
        update = optax.chain(
            _descent(settings.kind, 1.0, 0.0),
            optax.scale_by_param_block_rms(_SMALLEST_SCALE),
            optax.add_decayed_weights(-settings.weight_decay),
            optax.scale_by_schedule(schedule),
        )
    else:
        update = _descent(settings.kind, schedule, settings.weight_decay)
    return optax.chain(optax.clip_by_global_norm(settings.clip) if settings.clip else optax.identity(), update)


def _descent(kind: str, rate: optax.ScalarOrSchedule, decay: float) -> optax.GradientTransformation:
    if kind == "adamw":
        return optax.adamw(rate, weight_decay=decay)
    return optax.contrib.muon(
        rate,
        weight_decay=decay,
        adam_b2=0.99,
        consistent_rms=0.2,
        muon_weight_dimension_numbers=lambda params: jax.tree.map(_as_matrix, params),
    )


def _as_matrix(param: Array) -> optax.contrib.MuonDimensionNumbers | None:
    """Vectors, depthwise kernels and those that read the one grey channel are left to AdamW."""
    if param.ndim < 2 or param.shape[-2] == 1:
        return None
    return optax.contrib.MuonDimensionNumbers(tuple(range(param.ndim - 1)), param.ndim - 1)
