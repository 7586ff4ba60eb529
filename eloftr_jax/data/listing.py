"""A prepared set's pairs, each once, for scoring."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from eloftr_jax.data.config import DataConfig, SyntheticConfig
from eloftr_jax.data.pair import Pair
from eloftr_jax.data.sources import make_source, stored_pair
from eloftr_jax.data.store import Store, is_store
from eloftr_jax.errors import require
from eloftr_jax.io.files import PathLike
from eloftr_jax.model.config import SIZE_STEP

# Of the pairs that a set of single photos gives.
_SYNTHETIC_SIZE = 640, 480


class SetPairs(Sequence[Pair]):
    """At most `count`, spread evenly over the set. Single photos give one synthetic pair each."""

    def __init__(self, path: PathLike, max_size: int, count: int) -> None:
        require(str(path), {"not a set that `eloftr prepare` wrote": is_store(path)})
        self._store, side = Store(path), max_size // SIZE_STEP * SIZE_STEP
        size = (side, side) if self._store.scenes else (min(side, _SYNTHETIC_SIZE[0]), min(side, _SYNTHETIC_SIZE[1]))
        self._config = DataConfig(size=size, synthetic=SyntheticConfig(colour=True))
        self._ends = np.cumsum([len(scene) for scene in self._store.scenes] or [len(self._store)])
        self._chosen = np.unique(np.arange(count) * self._ends[-1] // count)

    def __len__(self) -> int:
        return len(self._chosen)

    def __getitem__(self, index: Any) -> Any:
        number, store = int(self._chosen[index]), self._store
        scene, rng = int(np.searchsorted(self._ends, number, "right")), np.random.default_rng(number)
        if not store.scenes:
            return make_source(store, self._config, "all").draw(number, rng)
        return stored_pair(store, store.scenes[scene][number - self._ends[scene]], self._config, rng, enlarge=False)
