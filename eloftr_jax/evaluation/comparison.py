"""How sure a score is, and whether one method beats another, by drawing the pairs again with replacement."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from eloftr_jax.evaluation.metrics import auc

Errors = Float[np.ndarray, "pairs shuffles"]
_DRAWS = 1000


def intervals(errors: Errors, limits: Sequence[int], against: Errors | None = None) -> dict[str, list[float]]:
    """The 95% interval of each AUC, or of its lead over `against` on the same pairs."""
    values = _redrawn(errors, limits) - (0 if against is None else _redrawn(against, limits))
    return {f"auc@{limit}": np.percentile(x, [2.5, 97.5]).tolist() for limit, x in zip(limits, values, strict=True)}


def _redrawn(errors: Errors, limits: Sequence[int]) -> Float[np.ndarray, "limits draws"]:
    draws = np.random.default_rng(0).integers(len(errors), size=(_DRAWS, len(errors)))
    return np.array([[auc(errors[draw], limit) for draw in draws] for limit in limits])
