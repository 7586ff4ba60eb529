"""A prepared data set as scenes to draw training pairs from."""

import bisect
import functools
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, TypeVar

import cv2
import numpy as np

from eloftr_jax.data.config import DataConfig
from eloftr_jax.data.depth import unpack_depth
from eloftr_jax.data.pair import Pair, View, make_pair, padded_view
from eloftr_jax.data.splits import Split, split_of
from eloftr_jax.data.store import Record, Store
from eloftr_jax.data.synthetic import synthetic_pair
from eloftr_jax.data.synthetic.draws import Photo
from eloftr_jax.data.synthetic.harder import harder
from eloftr_jax.errors import InputError
from eloftr_jax.io.images import decode_colour, decode_grey, resize
from eloftr_jax.model.config import SIZE_STEP
from eloftr_jax.ops.geometry import resize_matrix

# "most" and "held_out" divide a data set.
Part = Literal["all", "most", "held_out"]
_PHOTOS_IN_MEMORY = 512
T = TypeVar("T")


class Source(NamedTuple):
    scenes: int
    draw: Callable[[int, np.random.Generator], Pair]
    padded: bool  # whether an image can be smaller than its bucket


def make_source(store: Store, config: DataConfig, part: Part, split: Split | None = None) -> Source:
    split = Split([], []) if part == "all" else split or split_of(store)
    return (_indexed_source if store.scenes else _synthetic_source)(store, config, part, split)


def mixed(sources: Sequence[Source], weights: Sequence[float]) -> Source:
    """The first sets the length of an epoch."""

    def draw(scene: int, rng: np.random.Generator) -> Pair:
        which = rng.choice(len(sources), p=np.divide(weights, sum(weights)))
        return sources[which].draw(int(rng.integers(sources[which].scenes)) if which else scene, rng)

    return Source(sources[0].scenes, draw, any(s.padded for s in sources)) if len(sources) > 1 else sources[0]


def _select(items: Sequence[T], part: Part, held: Sequence[int]) -> list[T]:
    numbers = set(held)
    return [item for i, item in enumerate(items) if (i in numbers) == (part == "held_out")]


def _too_small(store: Store) -> InputError:
    return InputError(f"{store.path}: too small to hold anything out; set validation.path or validation.pairs=0")


def _synthetic_source(store: Store, config: DataConfig, part: Part, split: Split) -> Source:
    if not (chosen := _select(range(len(store)), part, split.scenes)):
        raise _too_small(store)

    @functools.lru_cache(_PHOTOS_IN_MEMORY)
    def photo(scene: int) -> Photo:
        data, name = store[chosen[scene]]["image"], f"{store.path}, record {chosen[scene]}"
        image = decode_colour(data, name) if config.synthetic.appearance else decode_grey(data, name)
        # Crops of a very large photo would show only blur.
        scale = min(1, max(1024, 2 * max(config.size)) / max(image.shape))
        return resize(image, (max(round(image.shape[1] * scale), 16), max(round(len(image) * scale), 16)))

    def draw(scene: int, rng: np.random.Generator) -> Pair:
        return synthetic_pair(
            photo(scene), lambda: photo(int(rng.integers(len(chosen)))), config.synthetic, config.size, rng
        )

    return Source(len(chosen), draw, padded=False)


def _indexed_source(store: Store, config: DataConfig, part: Part, split: Split) -> Source:
    scenes = [
        pairs[: bisect.bisect_left(pairs, -config.min_overlap, key=lambda p: -p["overlap"])] for pairs in store.scenes
    ]
    if not any(map(len, scenes)):
        raise InputError(f"{store.path}: no pair has an overlap above data.min_overlap={config.min_overlap}")
    if split.views:
        ends = 2 if part == "held_out" else 0
        scenes = [p[np.isin([p["view0"], p["view1"]], split.views).sum(axis=0) == ends] for p in scenes]
    else:
        scenes = _select(scenes, part, split.scenes)
    if not (scenes := [pairs for pairs in scenes if len(pairs)]):
        raise _too_small(store)

    def draw(scene: int, rng: np.random.Generator) -> Pair:
        row = scenes[scene][rng.integers(len(scenes[scene]))]
        record0, record1 = store[row["view0"]], store[row["view1"]]
        T_0to1 = np.full((4, 4), np.nan)  # Where tracking was lost. Such a pair has no true match.
        if np.isfinite([record0["pose"], record1["pose"]]).all():
            T_0to1 = record1["pose"] @ np.linalg.pinv(record0["pose"])
        if config.augment and rng.random() < config.augment:
            # At twice the size, so that a closer crop is still sharp.
            views = [_view(record, (2 * config.size[0], 2 * config.size[1])) for record in (record0, record1)]
            views = harder(views, T_0to1, config.synthetic, config.size, rng)
        else:
            views = [_view(record, config.size) for record in (record0, record1)]
        return make_pair(views[0], views[1], T_0to1, rng)

    return Source(len(scenes), draw, padded=config.augment < 1)


def _view(record: Record, bucket: tuple[int, int]) -> View:
    """A record's K is for its depth map, which covers the same field as its image."""
    image, depth = decode_grey(record["image"], str(record["name"])), unpack_depth(record["depth"])
    old = depth.shape[1], depth.shape[0]
    scale = min(bucket[0] / old[0], bucket[1] / old[1])
    width, height = (max(1, round(side * scale / SIZE_STEP)) * SIZE_STEP for side in old)
    depth = cv2.resize(depth, (width, height), interpolation=cv2.INTER_NEAREST_EXACT)
    return padded_view(resize(image, (width, height)), depth, resize_matrix(old, (width, height)) @ record["K"], bucket)
