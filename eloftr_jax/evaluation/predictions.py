"""The matches of a benchmark's pairs, kept on disk under a hash of everything that they depend on."""

import contextlib
import hashlib
import importlib.metadata
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import jax

from eloftr_jax.errors import InputError
from eloftr_jax.evaluation.batches import BatchMatcher, Bucket, choose_buckets
from eloftr_jax.evaluation.inputs import Plan, load_fitted
from eloftr_jax.evaluation.tasks import EvalPair
from eloftr_jax.inference.fitting import Fitted
from eloftr_jax.io.prefetch import map_ahead
from eloftr_jax.io.settings import to_dict
from eloftr_jax.matches import Matches, load_matches, save_matches
from eloftr_jax.model.config import Precision, Variant
from eloftr_jax.model.functional import Weights
from eloftr_jax.weights.layout import flatten


def weights_digest(weights: Weights) -> str:
    digest = hashlib.sha256()
    for name, tensor in sorted(flatten(weights).items()):
        digest.update(name.encode() + tensor.tobytes())
    return digest.hexdigest()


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
        self._pairs, self._plans, self._folder = pairs, plans, folder
        self._model = weights, variant, precision
        shots = [(pair.shot0, pair.shot1) for pair in pairs]
        self._buckets = choose_buckets(
            [(plans[a.path].network_shape(a.turns), plans[b.path].network_shape(b.turns)) for a, b in shots]
        )
        release = importlib.metadata.version("eloftr-jax"), jax.default_backend()
        model = json.dumps([release, weights_digest(weights), to_dict(weights.config), variant, precision])
        self._keys = [
            hashlib.sha256(json.dumps([model, [(plans[s.path], s.turns) for s in pair]]).encode()).hexdigest()[:32]
            for pair in shots
        ]
        self.reused = 0

    def load(self, index: int) -> Matches:
        return load_matches(self._file(index))

    def run(self, indices: Sequence[int], per_device: int) -> Iterator[tuple[int, Matches]]:
        """Yields those on disk first, then the rest bucket by bucket. Images load while the devices work."""
        waiting: dict[Bucket, list[int]] = {}
        for index in indices:
            found = None
            with contextlib.suppress(InputError):
                found = self.load(index)
            if found is None:
                waiting.setdefault(self._buckets[index], []).append(index)
            else:
                self.reused += 1
                yield index, found

        matcher = BatchMatcher(*self._model, per_device)
        batches = [
            group[i : i + matcher.size] for group in waiting.values() for i in range(0, len(group), matcher.size)
        ]
        loaded = map_ahead(self._load_pair, (index for batch in batches for index in batch), ahead=matcher.size + 1)
        previous: Iterator[tuple[int, Matches]] = iter(())
        for batch in batches:
            fitted = [next(loaded) for _ in batch]
            wait = matcher.start([(a.pixels, b.pixels) for a, b in fitted], self._buckets[batch[0]])
            yield from previous
            previous = self._finish(batch, fitted, wait)
        yield from previous

    def _finish(
        self, batch: list[int], fitted: list[tuple[Fitted, Fitted]], wait: Callable[[], list[Matches]]
    ) -> Iterator[tuple[int, Matches]]:
        for index, (a, b), raw in zip(batch, fitted, wait(), strict=True):
            found = raw.moved(a.to_input, b.to_input)
            save_matches(found, self._file(index))
            yield index, found

    def _load_pair(self, index: int) -> tuple[Fitted, Fitted]:
        shot0, shot1, _ = self._pairs[index]
        return load_fitted(shot0, self._plans[shot0.path]), load_fitted(shot1, self._plans[shot1.path])

    def _file(self, index: int) -> Path:
        return self._folder / f"{self._keys[index]}.npz"
