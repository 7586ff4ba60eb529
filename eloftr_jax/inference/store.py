"""Matches on disk, under a hash of all that they depend on. So work resumes, and nothing stale is ever read."""

import hashlib
import json
from pathlib import Path
from typing import Any

from eloftr_jax.errors import InputError
from eloftr_jax.inference.digests import own_code_digest, weights_digest
from eloftr_jax.inference.engine import Engine
from eloftr_jax.io.settings import to_dict
from eloftr_jax.matches import Matches, load_matches, save_matches
from eloftr_jax.ops import target
from eloftr_jax.runtime.code import code_digest


def matching_key(engine: Engine, settings: Any) -> str:
    """Changes with anything but the images that could change the matches."""
    weights, switches = engine.weights, sorted(target.switches())
    code = code_digest(), own_code_digest(weights, engine.head, engine.variant), engine.platform, switches
    model = weights_digest(weights), to_dict(weights.config), engine.variant, engine.precision, engine.threshold
    return hashlib.sha256(json.dumps([code, model, settings]).encode()).hexdigest()


class MatchStore:
    """`settings` and each `pair` are anything that JSON can hold. A pair should include its images' digests."""

    def __init__(self, folder: Path, engine: Engine, settings: Any) -> None:
        self._folder, self.key = folder, matching_key(engine, settings)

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
        return self._folder / f"{hashlib.sha256(json.dumps([self.key, pair]).encode()).hexdigest()[:32]}.npz"
