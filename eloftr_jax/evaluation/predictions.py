"""The matches of a benchmark's pairs, from the store or from the engine."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from eloftr_jax.evaluation.inputs import Plan, load_fitted
from eloftr_jax.evaluation.tasks import EvalPair
from eloftr_jax.inference.buckets import choose_buckets
from eloftr_jax.inference.engine import Engine, Job
from eloftr_jax.inference.features import BUDGET, FeatureCache
from eloftr_jax.inference.fitting import Fitted
from eloftr_jax.inference.store import MatchStore
from eloftr_jax.io.prefetch import map_ahead
from eloftr_jax.matches import Matches
from eloftr_jax.model.config import Precision, Variant
from eloftr_jax.model.functional import Weights
from eloftr_jax.search.search import Search


class Predictions:
    def __init__(
        self,
        pairs: Sequence[EvalPair],
        plans: Mapping[Path, Plan],
        weights: Weights,
        variant: Variant,
        precision: Precision,
        folder: Path,
    ) -> None:
        self._shots, self._plans = [(pair.shot0, pair.shot1) for pair in pairs], plans
        self._weights, self._variant, self._precision = weights, variant, precision
        self._buckets = choose_buckets(
            [(plans[a.path].network_shape(a.turns), plans[b.path].network_shape(b.turns)) for a, b in self._shots]
        )
        self._store = MatchStore(folder, weights, [variant, precision])
        self.reused = 0

    def load(self, index: int) -> Matches:
        return self._store.load(self._key(index))

    def run(self, indices: Sequence[int], per_device: int) -> Iterator[tuple[int, Matches]]:
        """Yields those on disk first, then the rest bucket by bucket, which keeps the batches full."""
        waiting = []
        for index in indices:
            if (found := self._store.find(self._key(index))) is None:
                waiting.append(index)
            else:
                self.reused += 1
                yield index, found
        waiting.sort(key=self._buckets.__getitem__)
        last_use = {shot.path: index for index in waiting for shot in self._shots[index]}

        def load(index: int) -> Job[tuple[int, Fitted, Fitted]]:
            shot0, shot1 = self._shots[index]
            a, b = (load_fitted(shot, self._plans[shot.path]) for shot in (shot0, shot1))
            returns = last_use[shot0.path] != index, last_use[shot1.path] != index
            return Job((a.pixels, b.pixels), (index, a, b), self._buckets[index], returns)

        engine = Engine(self._weights, self._variant, None, self._precision, per_device)
        for (index, a, b), found in engine.match(map_ahead(load, waiting, engine.capacity + 1), FeatureCache(BUDGET)):
            found = Search(engine, a, b).improve(found) if self._weights.config.search else found
            found = found.moved(a.to_input, b.to_input)
            self._store.save(self._key(index), found)
            yield index, found

    def _key(self, index: int) -> Any:
        return [(self._plans[shot.path], shot.turns) for shot in self._shots[index]]
