"""A prepared data set as scenes to draw training pairs from."""

import bisect
import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

import cv2
import numpy as np

from eloftr_jax.data.config import DataConfig
from eloftr_jax.data.depth import unpack_depth
from eloftr_jax.data.pair import Pair, View, make_pair, padded_view
from eloftr_jax.data.store import Record, Store
from eloftr_jax.data.synthetic import Photo, synthetic_pair
from eloftr_jax.errors import InputError
from eloftr_jax.io.images import decode_grey, resize
from eloftr_jax.model.config import SIZE_STEP
from eloftr_jax.ops.geometry import resize_matrix

# "most" and "held_out" divide a data set: every 20th scene or photo is held out.
Part = Literal["all", "most", "held_out"]
_HOLD_OUT_EVERY = 20
_PHOTOS_IN_MEMORY = 512


class Source(NamedTuple):
    scenes: int
    draw: Callable[[int, np.random.Generator], Pair]
    padded: bool  # whether an image can be smaller than its bucket


def make_source(store: Store, config: DataConfig, part: Part) -> Source:
    return (_indexed_source if store.scenes else _synthetic_source)(store, config, part)


def _select(count: int, part: Part, store: Store) -> list[int]:
    if part != "all" and count < 2:
        raise InputError(f"{store.path}: too small to hold anything out; set validation.path or validation.pairs=0")
    return [i for i in range(count) if part == "all" or (i % _HOLD_OUT_EVERY == 0) == (part == "held_out")]


def _synthetic_source(store: Store, config: DataConfig, part: Part) -> Source:
    chosen = _select(len(store), part, store)

    @functools.lru_cache(_PHOTOS_IN_MEMORY)
    def photo(scene: int) -> Photo:
        grey = decode_grey(store[chosen[scene]]["image"], f"{store.path}, record {chosen[scene]}")
        # Crops of a very large photo would show only blur.
        scale = min(1, max(1024, 2 * max(config.size)) / max(grey.shape))
        return resize(grey, (max(round(grey.shape[1] * scale), 16), max(round(len(grey) * scale), 16)))

    def draw(scene: int, rng: np.random.Generator) -> Pair:
        return synthetic_pair(
            photo(scene), lambda: photo(int(rng.integers(len(chosen)))), config.synthetic, config.size, rng
        )

    return Source(len(chosen), draw, padded=False)


def _indexed_source(store: Store, config: DataConfig, part: Part) -> Source:
    scenes = [
        pairs[: bisect.bisect_left(pairs, -config.min_overlap, key=lambda p: -p["overlap"])] for pairs in store.scenes
    ]
    scenes = [pairs for pairs in scenes if len(pairs)]
    if not scenes:
        raise InputError(f"{store.path}: no pair has an overlap above data.min_overlap={config.min_overlap}")
    scenes = [scenes[i] for i in _select(len(scenes), part, store)]

    def draw(scene: int, rng: np.random.Generator) -> Pair:
        row = scenes[scene][rng.integers(len(scenes[scene]))]
        record0, record1 = store[row["view0"]], store[row["view1"]]
        T_0to1 = np.full((4, 4), np.nan)  # Where tracking was lost. Such a pair has no true match.
        if np.isfinite([record0["pose"], record1["pose"]]).all():
            T_0to1 = record1["pose"] @ np.linalg.pinv(record0["pose"])
        return make_pair(_view(record0, config.size), _view(record1, config.size), T_0to1, rng)

    return Source(len(scenes), draw, padded=True)


def _view(record: Record, bucket: tuple[int, int]) -> View:
    """A record's K is for its depth map, which covers the same field as its image."""
    image, depth = decode_grey(record["image"], str(record["name"])), unpack_depth(record["depth"])
    old = depth.shape[1], depth.shape[0]
    scale = min(bucket[0] / old[0], bucket[1] / old[1])
    width, height = (max(1, round(side * scale / SIZE_STEP)) * SIZE_STEP for side in old)
    depth = cv2.resize(depth, (width, height), interpolation=cv2.INTER_NEAREST_EXACT)
    return padded_view(resize(image, (width, height)), depth, resize_matrix(old, (width, height)) @ record["K"], bucket)
