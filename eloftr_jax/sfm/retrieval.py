"""Which photos are worth matching: VLAD over the matcher's own backbone features, under all four quarter turns."""

import io
import os
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.cluster.vq import kmeans2, vq
from tqdm import tqdm

from eloftr_jax.errors import InputError
from eloftr_jax.inference.digests import weights_digest
from eloftr_jax.inference.fitting import Fitted, fit
from eloftr_jax.io.files import read_bytes, write_bytes
from eloftr_jax.io.prefetch import map_ahead
from eloftr_jax.runtime import hosts
from eloftr_jax.sfm.collect import Collection, ImagePair

VERSION = 1
_SIDE = 384
_WORDS, _DIMENSIONS = 128, 48
_PHOTOS_FOR_WORDS, _CELLS_OF_EACH = 64, 400


class _Vocabulary(NamedTuple):
    mean: Float[np.ndarray, " c"]
    whitening: Float[np.ndarray, "c d"]
    words: Float[np.ndarray, "k d"]

    def reduced(self, features: Float[np.ndarray, "n c"]) -> Float[np.ndarray, "n d"]:
        return _unit((features - self.mean) @ self.whitening)

    def describe(self, features: Float[np.ndarray, "n c"]) -> Float[np.ndarray, " k*d"]:
        """Each word counts alike, however many cells it has, so that a field of grass cannot drown a roof."""
        x = self.reduced(features)
        owners = np.eye(len(self.words), dtype=np.float32)[vq(x, self.words)[0]]
        return _unit(_unit(owners.T @ x - owners.sum(axis=0)[:, None] * self.words).ravel())


def retrieve(photos: Collection, queries: Sequence[str], candidates: Sequence[str], count: int) -> list[ImagePair]:
    """For each query, the `count` candidates that look most like it, the best first."""
    vocabulary = _vocabulary(photos, candidates)
    known = np.array([vocabulary.describe(x) for x in _features(photos, candidates, turns=1)])
    pairs, turned = [], _features(photos, queries, turns=4)
    for query in queries:
        likeness = (known @ np.array([vocabulary.describe(next(turned)) for _ in range(4)]).T).max(axis=1)
        ranked = (candidates[i] for i in np.argsort(-likeness, kind="stable")[: count + 1])
        pairs += [(query, other) for other in ranked if other != query][:count]
    return pairs


def _features(photos: Collection, names: Sequence[str], turns: int) -> Iterator[Float[np.ndarray, "n c"]]:
    def load(name: str) -> Fitted:
        return fit(photos.photos[name].path, photos.photos[name].mask, 0, _SIDE, photos.matcher.readings[0]).blanked()

    loaded = tqdm(
        map_ahead(load, names, min(os.cpu_count() or 1, 16)), "Describing", len(names), leave=False, disable=None
    )
    images = (fitted.turned(turn).pixels for fitted in loaded for turn in range(turns))
    for cells in photos.matcher.engine.coarse_features(images, (_SIDE, _SIDE)):
        yield _unit(np.sqrt(np.abs(cells[1:-1, 1:-1].reshape(-1, cells.shape[-1]))))


def _vocabulary(photos: Collection, names: Sequence[str]) -> _Vocabulary:
    """It is kept with the matches, so that more photos do not change the pairs among the old ones."""
    path = photos.folder / f"vocabulary-{VERSION}-{weights_digest(photos.matcher.weights)[:16]}.npz"
    if hosts.is_first() and not path.exists():
        rng, chosen = np.random.default_rng(0), names[:: -(-len(names) // _PHOTOS_FOR_WORDS)]
        x = np.concatenate([rng.permutation(cells)[:_CELLS_OF_EACH] for cells in _features(photos, chosen, turns=1)])
        variance, axes = (a[..., -_DIMENSIONS:] for a in np.linalg.eigh(np.cov(x.T).astype(np.float32)))
        learned = _Vocabulary(x.mean(axis=0), axes / np.sqrt(np.abs(variance) + 1e-6), x)
        x = learned.reduced(x)
        with warnings.catch_warnings(action="ignore"):  # A word that no cell takes does no harm.
            words = kmeans2(x, x[rng.choice(len(x), _WORDS)], minit="matrix")[0]
        np.savez(file := io.BytesIO(), **learned._replace(words=words)._asdict())
        write_bytes(path, file.getvalue())
    hosts.wait_for_all("vocabulary")
    try:
        with np.load(io.BytesIO(read_bytes(path)), allow_pickle=False) as arrays:
            return _Vocabulary(**arrays)
    except (ValueError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path}: the file is damaged; delete it") from None


def _unit(x: np.ndarray) -> np.ndarray:
    return x / (np.linalg.norm(x, axis=-1, keepdims=True) + 1e-9)
