"""Matches on disk, under a hash of all that they depend on. So work resumes, and nothing stale is ever read."""

import hashlib
import importlib.metadata
import json
from pathlib import Path
from typing import Any

import jax

from eloftr_jax.errors import InputError
from eloftr_jax.io.settings import to_dict
from eloftr_jax.matches import Matches, load_matches, save_matches
from eloftr_jax.model.functional import Weights
from eloftr_jax.weights.layout import flatten


def weights_digest(weights: Weights) -> str:
    digest = hashlib.sha256()
    for name, tensor in sorted(flatten(weights).items()):
        digest.update(name.encode() + tensor.tobytes())
    return digest.hexdigest()


class MatchStore:
    """`settings` and each `pair` are anything that JSON can hold. A pair should include its images' digests."""

    def __init__(self, folder: Path, weights: Weights, settings: Any) -> None:
        release = importlib.metadata.version("eloftr-jax"), jax.default_backend()
        self._folder = folder
        self._model = json.dumps([release, weights_digest(weights), to_dict(weights.config), settings])

    def load(self, pair: Any) -> Matches:
        return load_matches(self._file(pair))

    def find(self, pair: Any) -> Matches | None:
        """None if the pair is missing or damaged."""
        try:
            return self.load(pair)
        except InputError:
            return None

    def save(self, pair: Any, found: Matches) -> None:
        save_matches(found, self._file(pair))

    def _file(self, pair: Any) -> Path:
        return self._folder / f"{hashlib.sha256(json.dumps([self._model, pair]).encode()).hexdigest()[:32]}.npz"
