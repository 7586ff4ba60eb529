"""How sure a score is, and whether one method beats another, by drawing the pairs again with replacement."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from eloftr_jax.evaluation.metrics import auc

_DRAWS = 1000


class Column(NamedTuple):
    """A value for each pair, or NaN where it does not apply.

    With a `limit` they are errors, and the score their AUC.
    """

    values: Float[np.ndarray, "pairs shuffles"]
    limit: float | None = None

    @property
    def known(self) -> Float[np.ndarray, "some shuffles"]:
        return self.values[~np.isnan(self.values[:, 0])]

    def score(self) -> float:
        if not len(known := self.known):
            return np.nan
        return float(known.mean()) if self.limit is None else auc(known, self.limit)

    def interval(self, against: "Column | None" = None) -> list[float]:
        """The 95% interval of the score, or of its lead over `against` on the same pairs."""
        with np.errstate(invalid="ignore"):
            values = self._redrawn() - (0 if against is None else against._redrawn())
        values = values[~np.isnan(values)]
        return (
            np.percentile(values, [2.5, 97.5], method="linear" if np.isfinite(values).all() else "nearest").tolist()
            if len(values)
            else [np.nan] * 2
        )

    def _redrawn(self) -> Float[np.ndarray, " draws"]:
        draws = np.random.default_rng(0).integers(len(self.values), size=(_DRAWS, len(self.values)))
        return np.array([Column(self.values[draw], self.limit).score() for draw in draws])
