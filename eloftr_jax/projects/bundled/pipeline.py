"""One pass, with search before its end and the skyline after it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from eloftr_jax.projects.bundled.search.frames import unframed
from eloftr_jax.projects.bundled.search.search import searched
from eloftr_jax.projects.bundled.sky import on_sky
from eloftr_jax.toolkit import FeatureCache, Fitted, Job, Matches, Pipeline, Tagged

T = TypeVar("T")


@dataclass
class Searching(Pipeline):
    search: bool = False
    skip_sky: bool = False
    # How many matches it has dropped as sky so far, and of how many.
    on_sky: np.ndarray = field(default_factory=lambda: np.zeros(2, int), compare=False)

    def prepared(self, fitted0: Fitted, fitted1: Fitted) -> tuple[Fitted, Fitted]:
        return unframed(fitted0, fitted1) if self.search else (fitted0, fitted1)

    def found(
        self, jobs: Iterable[Job[Tagged[T]]], cache: FeatureCache, also: Callable[..., None] | None = None
    ) -> Iterator[tuple[Tagged[T], Matches]]:
        first = super().found(jobs, cache, also)
        return searched(self.engine, ((tag, (tag[1], x)) for tag, x in first), cache) if self.search else first

    def kept(self, fitted0: Fitted, fitted1: Fitted, found: Matches) -> Matches:
        found = super().kept(fitted0, fitted1, found)
        if not self.skip_sky:
            return found
        shrunk = found.moved(np.linalg.inv(fitted0.to_input), np.linalg.inv(fitted1.to_input))
        dropped = on_sky(shrunk, fitted0.grey, fitted1.grey)
        self.on_sky += [dropped.sum(), len(found)]
        return found[~dropped]
