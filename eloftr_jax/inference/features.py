"""Keeps images' backbone features for as long as they are likely to be wanted again."""

import math
from collections import OrderedDict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import jax
import numpy as np
import xxhash

from eloftr_jax.io.images import Grey
from eloftr_jax.model.features import Pyramid

BUDGET = 2**31
# How many look-ups a new image is kept for, and how many past images are remembered by name alone.
_PATIENCE = 8
_HISTORY = 4096


@dataclass
class _Visit:
    last: int
    patience: float


def fingerprint(image: Grey) -> tuple[tuple[int, ...], bytes]:
    return image.shape, xxhash.xxh3_128_digest(np.ascontiguousarray(image).data)


class FeatureCache:
    """An image is dropped once it has stayed away twice as long as it ever did before, or when `budget` bytes are full.

    So frames that never return leave at once, and a collection is encoded twice at most.
    """

    def __init__(self, budget: int, pinned: Iterable[Grey] = ()) -> None:
        """The `pinned` images always count as returning."""
        self._budget, self._clock, self._pinned = budget, 0, set(map(fingerprint, pinned))
        self._visits: OrderedDict[Hashable, _Visit] = OrderedDict()
        self._pyramids: OrderedDict[Hashable, tuple[Pyramid, int]] = OrderedDict()

    def get(self, key: Hashable) -> Pyramid | None:
        return self._pyramids[key][0] if key in self._pyramids else None

    def note(self, key: Hashable, pyramid: Pyramid, returns: bool | None) -> None:
        """Records a use. `returns` says whether another will follow, if the caller knows.

        A key starts with the image's fingerprint.
        """
        self._clock += 1
        returns = self._pins(key) or returns
        visit = self._visits.pop(key, _Visit(self._clock, _PATIENCE))
        learned = max(visit.patience if math.isfinite(visit.patience) else _PATIENCE, 2 * (self._clock - visit.last))
        self._visits[key] = _Visit(self._clock, learned if returns is None else math.inf if returns else _PATIENCE)
        self._pyramids.pop(key, None)
        self._pyramids[key] = pyramid, sum(x.nbytes for x in jax.tree.leaves(pyramid))
        if len(self._visits) > _HISTORY:
            self._pyramids.pop(self._visits.popitem(last=False)[0], None)
        for old in [k for k in self._pyramids if self._clock - self._visits[k].last > self._visits[k].patience]:
            del self._pyramids[old]
        while self.nbytes > self._budget:
            self._pyramids.popitem(last=False)

    def about(self, images: Iterable[Grey], budget: int) -> "FeatureCache":
        """A new cache, which pins `images` and starts with what this one has of them."""
        other = FeatureCache(budget, images)
        for key, (pyramid, _) in self._pyramids.items():
            if other._pins(key):
                other.note(key, pyramid, returns=True)
        return other

    def _pins(self, key: Hashable) -> bool:
        return isinstance(key, tuple) and key[0] in self._pinned

    @property
    def nbytes(self) -> int:
        return sum(size for _, size in self._pyramids.values())
