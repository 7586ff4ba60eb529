"""The matches of a benchmark's pairs, in the resized images' pixels: of our network, or of anybody's function."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eloftr_jax.errors import InputError
from eloftr_jax.evaluation.cases import Cases
from eloftr_jax.evaluation.device_scoring import DeviceScorer
from eloftr_jax.inference.buckets import choose_buckets
from eloftr_jax.inference.engine import Job
from eloftr_jax.inference.features import BUDGET, FeatureCache
from eloftr_jax.inference.fitting import Fitted
from eloftr_jax.inference.pipeline import Pipeline
from eloftr_jax.inference.store import MatchStore
from eloftr_jax.io.images import to_bytes
from eloftr_jax.io.prefetch import map_ahead
from eloftr_jax.matches import Matches
from eloftr_jax.runtime.devices import Team
from eloftr_jax.runtime.stopwatch import Stopwatch

# From two grey uint8 images to `Matches`, or to (points0, points1) with or without confidences.
MatchFunction = Callable[[np.ndarray, np.ndarray], Any]


class Network(NamedTuple):
    pipeline: Pipeline
    # Longer images are shrunk again, after the protocol has resized them.
    max_size: int
    # For the results: the options that its user set, which win over the protocol.
    options: dict[str, Any]


class Work(NamedTuple):
    cases: Cases
    mine: Sequence[int]  # this host's pairs
    workers: int
    watch: Stopwatch


class Predictions:
    def __init__(self, work: Work, network: Network, folder: Path | None) -> None:
        """Matches are kept in `folder`."""
        self._work, self._network, self.reused = work, network, 0
        settings = network.pipeline.settings, network.max_size
        self._store = MatchStore(folder, network.pipeline.engine, settings) if folder else None

    def run(self, scorer: DeviceScorer | None) -> Iterator[tuple[int, Matches]]:
        """Yields those on disk first, then the rest bucket by bucket, which keeps the batches full."""
        (cases, mine, workers, watch), (pipeline, max_size, _) = self._work, self._network
        store, waiting, engine = self._store, [], pipeline.engine
        for index in mine:
            with watch.part("loading"):
                found = store.find(cases.keys[index]) if store else None
            if found is None:
                waiting.append(index)
            else:
                self.reused += 1
                yield index, found
        buckets = choose_buckets(
            [(cases.shape(i, 0, max_size), cases.shape(i, 1, max_size)) for i in range(len(cases))]
        )
        waiting.sort(key=buckets.__getitem__)
        last_use = {key: index for index in waiting for key in cases.keys[index]}

        def load(index: int) -> Job[Any]:
            a, b = pipeline.prepared(*cases.fitted(index, engine.weights.config.channels, max_size))
            returns0, returns1 = (last_use[key] != index for key in cases.keys[index])
            return Job((a.pixels, b.pixels), (index, (a, b)), buckets[index], (returns0, returns1))

        def score(team: Team, tags: list[Any], found: Any) -> None:
            if scorer and pipeline.is_one_pass:
                with watch.part("estimating"):
                    scorer.start(team, [(index, np.array([x.to_input for x in pair])) for index, pair in tags], found)

        def finish(item: tuple[Any, Matches]) -> tuple[int, Matches]:
            (index, (a, b)), found = item
            return index, pipeline.finish(a, b, found)

        def keep(item: tuple[int, Matches]) -> tuple[int, Matches]:
            if store:
                store.save(cases.keys[item[0]], item[1])
            return item

        jobs = watch.timed("loading", map_ahead(load, waiting, max(workers, engine.capacity + 1), workers))
        results = map(finish, pipeline.found(jobs, FeatureCache(BUDGET), score))
        yield from watch.timed("matching", map_ahead(keep, results, workers))


def call_on_pairs(function: MatchFunction, work: Work) -> Iterator[tuple[int, Matches]]:
    """Nothing is stored, since we cannot tell when the function has changed."""

    def load(index: int) -> list[Fitted]:
        both = zip(work.cases.images(index), work.cases.sizes[index], strict=True)
        return [Fitted(image, np.eye(3)).turned(turns) for image, (_, turns) in both]

    loaded = work.watch.timed("loading", map_ahead(load, work.mine, work.workers))
    for index, (a, b) in zip(work.mine, loaded, strict=True):
        with work.watch.part("matching"):
            found = _as_matches(function(to_bytes(a.pixels), to_bytes(b.pixels)))
        yield index, found.moved(a.to_input, b.to_input)


def _as_matches(result: Any) -> Matches:
    try:
        points0, points1, *rest = [*result.arrays.values()][:3] if isinstance(result, Matches) else result
        points0, points1 = (np.asarray(x, np.float32).reshape(len(x), 2) for x in (points0, points1))
        (confidence,) = [np.asarray(x, np.float32) for x in rest] or [np.ones(len(points0), np.float32)]
        if np.isfinite(np.column_stack([points0, points1, confidence])).all():
            return Matches(points0, points1, confidence.reshape(len(points0)), extras=getattr(result, "extras", {}))
    except (TypeError, ValueError):
        pass
    raise InputError("a method must return Matches, or finite arrays of shapes (N, 2), (N, 2) and perhaps (N,)")
