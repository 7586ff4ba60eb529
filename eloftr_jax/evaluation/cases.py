"""The pairs that are scored, in one form: a benchmark's files, or a user's `Pair`s."""

import abc
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from eloftr_jax.data.consistency import check_geometry, check_pairs, spread
from eloftr_jax.data.evidence import Posed, size_behind
from eloftr_jax.data.pair import Pair, unstack
from eloftr_jax.errors import InputError, require
from eloftr_jax.evaluation.dense import distances
from eloftr_jax.evaluation.inputs import load_resized, plan
from eloftr_jax.evaluation.protocol import Protocol
from eloftr_jax.evaluation.scoring import Truth, truth_of
from eloftr_jax.evaluation.tasks import EvalPair
from eloftr_jax.inference.features import fingerprint
from eloftr_jax.inference.fitting import Fitted, fit_pixels, network_size
from eloftr_jax.io.files import require_files
from eloftr_jax.io.images import size_of
from eloftr_jax.io.levels import Shown
from eloftr_jax.io.prefetch import map_ahead
from eloftr_jax.matches import Matches

Size = tuple[int, int]


class Cases(abc.ABC):
    """Matches are in the pixels of `images`."""

    # For each pair: what its images are called, what tells them from any others, and their sizes and quarter turns.
    names: list[list[str]]
    keys: list[list[Hashable]]
    sizes: list[list[tuple[Size, int]]]
    # For an estimator; None for a pair that has neither a pose nor a homography.
    truths: list[Truth | None]
    # Whether images go to the network as they are, with padding, and not at the nearest multiples of 32.
    exact: bool
    files: Sequence[Path] = ()

    def __len__(self) -> int:
        return len(self.names)

    @abc.abstractmethod
    def images(self, index: int, channels: int = 1) -> list[Shown]: ...

    @abc.abstractmethod
    def as_given(self, index: int, found: Matches) -> tuple[Matches, Any]:
        """The pair as the user knows it, and the matches in its pixels."""

    def distances(self, index: int, found: Matches) -> np.ndarray | None:
        """Each match's from its true place, or NaN, if the pair has dense truth."""
        return None

    def shape(self, index: int, side: int, max_size: int) -> tuple[int, ...]:
        size, turns = self.sizes[index][side]
        size = size if self.exact and max(size) <= max_size else network_size(size, max_size)
        return size if turns % 2 else size[::-1]

    def fitted(self, index: int, channels: int, max_size: int) -> list[Fitted]:
        def fit(image: Shown, turns: int) -> Fitted:
            if self.exact and max(image.shape) <= max_size:
                return Fitted(image, np.eye(3)).turned(turns)
            small = fit_pixels(image, max_size)
            return small.turned(turns)._replace(reload=(lambda: image) if max(image.shape) > max_size else None)

        return [fit(x, turns) for x, (_, turns) in zip(self.images(index, channels), self.sizes[index], strict=True)]


class Files(Cases):
    def __init__(self, pairs: Sequence[EvalPair], protocol: Protocol, workers: int, source: object) -> None:
        shots = {shot.path: shot for pair in pairs for shot in pair[:2]}
        require_files(shots)
        self._pairs, self.files, self.exact = pairs, list(shots), protocol.resize.as_authors
        self._plans = dict(
            zip(shots, map_ahead(lambda x: plan(x, protocol.resize), shots.values(), workers), strict=True)
        )
        plans = [(self._plans[a.path], self._plans[b.path]) for a, b, _ in pairs]
        self.names = [[str(shot.path) for shot in pair[:2]] for pair in pairs]
        self.keys = [[(self._plans[shot.path], shot.turns) for shot in pair[:2]] for pair in pairs]
        self.sizes = [[(self._plans[shot.path].resized, shot.turns) for shot in pair[:2]] for pair in pairs]
        self.truths = [truth_of(pair, plans[i], protocol.scoring, i) for i, pair in enumerate(pairs)]
        self._check(source)

    def _check(self, source: object) -> None:
        """Some of all pairs, and some of those whose cameras may be for other sizes."""

        def posed(pair: EvalPair) -> tuple[Posed, Posed]:
            a, b = (Posed(x.path, np.asarray(x.K), np.eye(4), None, x.calibrated_size) for x in pair[:2])
            return a, b._replace(pose=pair.truth)

        def is_odd(shot: Any) -> bool:
            return size_behind(shot.K, shot.calibrated_size or self._plans[shot.path].size) is not None

        pairs = [pair for pair in self._pairs if not pair.is_planar]
        odd = [pair for pair in pairs if any(map(is_odd, pair[:2]))]
        for some in (odd, pairs if len(odd) < len(pairs) else []):
            check_geometry(list(map(posed, spread(some, 12))), source)

    def images(self, index: int, channels: int = 1) -> list[Shown]:
        return [load_resized(shot, self._plans[shot.path], channels) for shot in self._pairs[index][:2]]

    def as_given(self, index: int, found: Matches) -> tuple[Matches, Any]:
        pair = self._pairs[index]
        return found.moved(*(np.linalg.inv(self._plans[x.path].to_resized()) for x in pair[:2])), pair


class Pairs(Cases):
    exact = True

    def __init__(self, data: Any, workers: int) -> None:
        if isinstance(data, Pair) or not (hasattr(data, "__getitem__") and hasattr(data, "__len__")):
            data = [pair for item in ([data] if isinstance(data, Pair) else data) for pair in unstack(item)]
        require("data", {"there are no pairs to evaluate": len(data) > 0})
        self._data, self.keys, self.sizes, self.truths, self._dense = data, [], [], [], []
        self.names = [[f"data[{i}].view0", f"data[{i}].view1"] for i in range(len(data))]
        for index, pair in enumerate(map_ahead(self._pair, range(len(data)), workers)):
            self.keys.append([fingerprint(view.shown(3))[1].hex() + str(view.size) for view in pair[:2]])
            self.sizes.append([(size_of(view.shown(1)), 0) for view in pair[:2]])
            self.truths.append(_truth(pair, index))
            self._dense.append(bool(pair.view0.depth.any()))
        if not any(self._dense) and not any(self.truths):
            raise InputError("data: no pair has any truth to score by")
        check_pairs([self._pair(index) for index in spread(range(len(data)), 16)], "data")

    def _pair(self, index: int) -> Pair:
        pairs = unstack(self._data[index])
        require("data", {"each item must be one pair, not a batch": len(pairs) == 1})
        return pairs[0]

    def images(self, index: int, channels: int = 1) -> list[Shown]:
        return [view.shown(channels) / np.float32(255) for view in self._pair(index)[:2]]

    def as_given(self, index: int, found: Matches) -> tuple[Matches, Any]:
        return found, self._pair(index)

    def distances(self, index: int, found: Matches) -> np.ndarray | None:
        return distances(self._pair(index), found) if self._dense[index] else None


def _truth(pair: Pair, seed: int) -> Truth | None:
    T, Ks = pair.T_0to1.astype(float), np.array([pair.view0.K, pair.view1.K], float)
    if not np.isfinite(T).all():
        return None
    same, size = np.array([np.eye(3)] * 2), pair.view0.size[::-1]
    if np.abs(T[:3, 3]).max() > 1e-9:
        return Truth(same, Ks, T, size, seed)
    return Truth(same, None, Ks[1] @ T[:3, :3] @ np.linalg.inv(Ks[0]), size, seed)
