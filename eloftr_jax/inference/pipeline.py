"""From fitted images to matches in their inputs' pixels. A project subclasses this to add passes or filters."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from eloftr_jax.inference.engine import Engine, Job
from eloftr_jax.inference.features import FeatureCache
from eloftr_jax.inference.fitting import Fitted
from eloftr_jax.inference.tiles import match_tiles
from eloftr_jax.matches import Matches

T = TypeVar("T")
# A job's tag: the caller's own, and its images unless they could not be read.
Tagged = tuple[T, tuple[Fitted, Fitted] | None]


@dataclasses.dataclass
class Pipeline:
    """One pass of the network, and then tiles, masks and the limit on matches."""

    engine: Engine
    tiles: bool = False
    max_matches: int | None = None

    @property
    def settings(self) -> dict[str, Any]:
        """All that the matches depend on, besides the engine and the images."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)[1:] if field.compare}

    @property
    def is_one_pass(self) -> bool:
        """Whether the engine's matches are the final ones, which can then stay on the devices."""
        return not any(self.settings.values()) and self.max_matches is None

    def prepared(self, fitted0: Fitted, fitted1: Fitted) -> tuple[Fitted, Fitted]:
        """Runs in a loading thread."""
        return fitted0, fitted1

    def found(
        self, jobs: Iterable[Job[Tagged[T]]], cache: FeatureCache, also: Callable[..., None] | None = None
    ) -> Iterator[tuple[Tagged[T], Matches]]:
        """In order, and in the fitted pixels. See `Engine.match` for `also`."""
        return self.engine.match(jobs, cache, also)

    def kept(self, fitted0: Fitted, fitted1: Fitted, found: Matches) -> Matches:
        """`found` is in the inputs' pixels."""
        if fitted0.mask is None and fitted1.mask is None:
            return found
        return found[fitted0.allows(found.keypoints0) & fitted1.allows(found.keypoints1)]

    def finish(self, fitted0: Fitted, fitted1: Fitted, found: Matches) -> Matches:
        found = found.moved(fitted0.to_input, fitted1.to_input)
        pixel0, pixel1 = (float(np.linalg.norm(x.to_input[:2, :2], axis=0).max()) for x in (fitted0, fitted1))
        if self.tiles and len(found) and max(pixel0, pixel1) > 1.05:
            found = match_tiles(self.engine, fitted0.detail()[0], fitted1.detail()[0], found, max(pixel0, pixel1))
            pixel0 = pixel1 = 1.0
        found = self.kept(fitted0, fitted1, found)
        found = found if self.max_matches is None else found.best(self.max_matches)
        return dataclasses.replace(found, pixel=(pixel0, pixel1))
