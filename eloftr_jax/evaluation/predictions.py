"""The matches of a benchmark's pairs, in the resized images' pixels: of our network, or of anybody's function."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eloftr_jax.errors import InputError
from eloftr_jax.evaluation.device_scoring import DeviceScorer
from eloftr_jax.evaluation.inputs import Plan, load_fitted, load_resized
from eloftr_jax.evaluation.tasks import EvalPair
from eloftr_jax.inference.buckets import choose_buckets
from eloftr_jax.inference.devices import Team
from eloftr_jax.inference.engine import Engine, Job
from eloftr_jax.inference.features import BUDGET, FeatureCache
from eloftr_jax.inference.fitting import Fitted
from eloftr_jax.inference.stopwatch import Stopwatch
from eloftr_jax.inference.store import MatchStore
from eloftr_jax.io.images import to_bytes
from eloftr_jax.io.prefetch import map_ahead
from eloftr_jax.matches import Matches
from eloftr_jax.search.frames import unframed
from eloftr_jax.search.search import searched

# From two grey uint8 images to `Matches`, or to (points0, points1) with or without confidences.
MatchFunction = Callable[[np.ndarray, np.ndarray], Any]
_Tag = tuple[int, tuple[Fitted, Fitted]]


class Work(NamedTuple):
    pairs: Sequence[EvalPair]
    plans: Mapping[Path, Plan]
    mine: Sequence[int]  # this host's pairs
    workers: int
    watch: Stopwatch


class Predictions:
    def __init__(self, work: Work, engine: Engine, folder: Path | None) -> None:
        """Matches are kept in `folder`."""
        self._work, self._engine, self.reused = work, engine, 0
        self._store = MatchStore(folder, engine, []) if folder else None

    def run(self, scorer: DeviceScorer | None) -> Iterator[tuple[int, Matches]]:
        """Yields those on disk first, then the rest bucket by bucket, which keeps the batches full."""
        pairs, plans, mine, workers, watch = self._work
        search, store, waiting = self._engine.weights.config.search, self._store, []
        keys = [[(plans[shot.path], shot.turns) for shot in pair[:2]] for pair in pairs]
        for index in mine:
            with watch.part("loading"):
                found = store.find(keys[index]) if store else None
            if found is None:
                waiting.append(index)
            else:
                self.reused += 1
                yield index, found
        buckets = choose_buckets([(a.network_shape(i), b.network_shape(j)) for (a, i), (b, j) in keys])
        waiting.sort(key=buckets.__getitem__)
        last_use = {shot.path: index for index in waiting for shot in pairs[index][:2]}

        def load(index: int) -> Job[_Tag]:
            shot0, shot1, _ = pairs[index]
            a, b = (load_fitted(shot, plans[shot.path]) for shot in (shot0, shot1))
            a, b = unframed(a, b) if search else (a, b)
            returns = last_use[shot0.path] != index, last_use[shot1.path] != index
            return Job((a.pixels, b.pixels), (index, (a, b)), buckets[index], returns)

        def score(team: Team, tags: list[_Tag], found: Any) -> None:
            if scorer and not search:  # Search's matches come together on the host.
                with watch.part("estimating"):
                    scorer.start(team, [(index, np.array([x.to_input for x in pair])) for index, pair in tags], found)

        def finish(item: tuple[_Tag, Matches]) -> tuple[int, Matches]:
            (index, (a, b)), found = item
            found = found.moved(a.to_input, b.to_input)
            found = found[a.allows(found.keypoints0) & b.allows(found.keypoints1)]
            if store:
                store.save(keys[index], found)
            return index, found

        jobs = watch.timed("loading", map_ahead(load, waiting, max(workers, self._engine.capacity + 1), workers))
        results = self._engine.match(jobs, cache := FeatureCache(BUDGET), score)
        if search:
            results = searched(self._engine, ((tag, (tag[1], found)) for tag, found in results), cache)
        yield from watch.timed("matching", map_ahead(finish, results, workers))


def call_on_pairs(function: MatchFunction, work: Work) -> Iterator[tuple[int, Matches]]:
    """Nothing is stored, since we cannot tell when the function has changed."""

    def load(index: int) -> list[Fitted]:
        shots = work.pairs[index][:2]
        return [Fitted(load_resized(shot, work.plans[shot.path]), np.eye(3)).turned(shot.turns) for shot in shots]

    loaded = work.watch.timed("loading", map_ahead(load, work.mine, work.workers))
    for index, (a, b) in zip(work.mine, loaded, strict=True):
        with work.watch.part("matching"):
            found = _as_matches(function(to_bytes(a.pixels), to_bytes(b.pixels)))
        yield index, found.moved(a.to_input, b.to_input)


def _as_matches(result: Any) -> Matches:
    try:
        points0, points1, *rest = result.arrays.values() if isinstance(result, Matches) else result
        points0, points1 = (np.asarray(x, np.float32).reshape(len(x), 2) for x in (points0, points1))
        (confidence,) = [np.asarray(x, np.float32) for x in rest] or [np.ones(len(points0), np.float32)]
        if np.isfinite(np.column_stack([points0, points1, confidence])).all():
            return Matches(points0, points1, confidence.reshape(len(points0)))
    except (TypeError, ValueError):
        pass
    raise InputError("a method must return Matches, or finite arrays of shapes (N, 2), (N, 2) and perhaps (N,)")
