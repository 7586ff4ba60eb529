"""Muon. On a CPU its orthogonalisation is a tenth of a small model's step, so there it takes a shorter way."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from eloftr_jax.ops.cpu import route

_ADAM_B2, _RMS = 0.99, 0.2
# Newton-Schulz, as optax has it by default.
_STEPS, _POLYNOMIAL = 5, (3.4445, -4.7750, 2.0315)


def muon(rate: optax.ScalarOrSchedule, decay: float) -> optax.GradientTransformation:
    """Both forms have the same state, so a checkpoint moves between machines."""
    if not route.available():
        return optax.contrib.muon(
            rate, weight_decay=decay, adam_b2=_ADAM_B2, consistent_rms=_RMS, muon_weight_dimension_numbers=_matrices
        )
    for_matrices = optax.chain(
        optax.contrib.scale_by_muon(ns_steps=0, weight_dimension_numbers=_matrices),
        optax.stateless_with_tree_map(lambda x, _: _orthogonal(x.reshape(-1, x.shape[-1])).reshape(x.shape)),
        optax.add_decayed_weights(decay),
        optax.scale_by_learning_rate(rate),
    )
    return optax.partition(
        {"muon": for_matrices, "adam": optax.adamw(rate, b2=_ADAM_B2, weight_decay=0.0, nesterov=True)},
        lambda params: jax.tree.map(lambda x: "muon" if _as_matrix(x) else "adam", params),
    )


def _matrices(params: Any) -> Any:
    return jax.tree.map(_as_matrix, params)


def _as_matrix(param: Array) -> optax.contrib.MuonDimensionNumbers | None:
    """Vectors, depthwise kernels and those that read the one grey channel are left to AdamW."""
    if param.ndim < 2 or param.shape[-2] == 1:
        return None
    return optax.contrib.MuonDimensionNumbers(tuple(range(param.ndim - 1)), param.ndim - 1)


def _orthogonal(x: Float[Array, "m n"]) -> Float[Array, "m n"]:
    """`x` has norm 1. A tall one is read twice only, and the steps run on its Gram matrix, which needs float32."""
    rows, columns = x.shape
    if rows < columns:
        return _orthogonal(x.T).T

    def factor(gram: Float[Array, "n n"]) -> Float[Array, "n n"]:
        return _POLYNOMIAL[0] * jnp.eye(columns, dtype=x.dtype) + _POLYNOMIAL[1] * gram + _POLYNOMIAL[2] * (gram @ gram)

    if rows <= 2 * columns:
        for _ in range(_STEPS):
            x = x @ factor(x.T @ x)
    else:
        gram = x.T @ x
        product = step = factor(gram)
        for _ in range(_STEPS - 1):
            gram = step @ gram @ step
            step = factor(gram)
            product = product @ step
        x = x @ product
    return _RMS * rows**0.5 * x
