"""A prepared data set as scenes to draw training pairs from."""

import bisect
import functools
import json
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeVar

import cv2
import numpy as np

from eloftr_jax.data.config import DataConfig
from eloftr_jax.data.depth import unpack_depth
from eloftr_jax.data.labels import labelled_flows
from eloftr_jax.data.pair import Pair, View, make_pair, padded_view, with_flows
from eloftr_jax.data.splits import Split, split_of
from eloftr_jax.data.store import Record, Store
from eloftr_jax.data.synthetic import synthetic_pair
from eloftr_jax.data.synthetic.draws import Photo
from eloftr_jax.data.synthetic.harder import harder
from eloftr_jax.errors import InputError
from eloftr_jax.io.images import decode_colour, decode_for, decode_grey, resize, size_of
from eloftr_jax.model.config import SIZE_STEP
from eloftr_jax.ops.geometry import Points, resize_matrix, transform

# "most" and "held_out" divide a data set.
Part = Literal["all", "most", "held_out"]
_PHOTOS_IN_MEMORY = 512
T = TypeVar("T")


class Source(NamedTuple):
    scenes: int
    draw: Callable[[int, np.random.Generator], Pair]
    padded: bool  # whether an image can be smaller than its bucket
    flows: bool = False  # whether its truth is flow


def make_source(store: Store, config: DataConfig, part: Part, split: Split | None = None) -> Source:
    split = Split([], []) if part == "all" else split or split_of(store)
    return (_indexed_source if store.scenes else _synthetic_source)(store, config, part, split)


def mixed(sources: Sequence[Source], weights: Sequence[float]) -> Source:
    """The first sets the length of an epoch."""

    def draw(scene: int, rng: np.random.Generator) -> Pair:
        which = rng.choice(len(sources), p=np.divide(weights, sum(weights)))
        pair = sources[which].draw(int(rng.integers(sources[which].scenes)) if which else scene, rng)
        return with_flows(pair) if flows else pair

    flows = any(source.flows for source in sources)
    return Source(sources[0].scenes, draw, any(s.padded for s in sources), flows) if len(sources) > 1 else sources[0]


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
        image = (
            decode_colour(data, name)
            if config.synthetic.appearance or config.synthetic.colour
            else decode_grey(data, name)
        )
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
        return stored_pair(store, scenes[scene][rng.integers(len(scenes[scene]))], config, rng)

    return Source(len(scenes), draw, padded=config.augment < 1, flows=store.has_labels)


def stored_pair(store: Store, row: Any, config: DataConfig, rng: np.random.Generator, enlarge: bool = True) -> Pair:
    """`row` is one of a scene's."""
    records, T_0to1 = (store[row["view0"]], store[row["view1"]]), np.full((4, 4), np.nan)
    points = None
    if store.has_labels:
        points = np.split(np.array(json.loads(records[0]["labels"])[_text(records[1]["name"])]), 2, axis=1)
    elif np.isfinite([record["pose"] for record in records]).all():  # Or else tracking was lost: no match is true.
        T_0to1 = records[1]["pose"] @ np.linalg.pinv(records[0]["pose"])

    def labelled(views: list[View]) -> list[Points]:
        """Such a view's K takes the file's pixels to its own, through every resize and warp."""
        return [transform(view.K, x) for view, x in zip(views, points or (), strict=True)]

    channels = 3 if config.synthetic.colour else 1
    if config.augment and rng.random() < config.augment:
        # At twice the size, so that a closer crop is still sharp.
        views = [_view(record, (2 * config.size[0], 2 * config.size[1]), channels, True) for record in records]
        spots = points and np.array(labelled(views))[:, rng.integers(len(points[0]))]
        views = harder(views, T_0to1, config.synthetic, config.size, rng, spots)
    else:
        views = [_view(record, config.size, channels, enlarge) for record in records]
    if points:
        points0, points1 = labelled(views)
        flows = labelled_flows(points0, points1, views[0].image.shape, views[1].image.shape)
        known = [np.isfinite(flow[..., 0]).astype(np.float32) for flow in flows]
        views = [x._replace(depth=known[i], flow=flows[i], K=np.eye(3, dtype=np.float32)) for i, x in enumerate(views)]
    return make_pair(views[0], views[1], T_0to1, rng)


def _text(value: str | bytes) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _view(record: Record, bucket: tuple[int, int], channels: int, enlarge: bool) -> View:
    """A record's K is for its depth map, which covers the same field as its image."""
    image = decode_for(channels, record["image"], _text(record["name"]))
    depth = unpack_depth(record["depth"]) if "depth" in record else np.zeros(image.shape[:2], np.float32)
    old = size_of(depth)
    scale = min(bucket[0] / old[0], bucket[1] / old[1], np.inf if enlarge else image.shape[1] / old[0])
    width, height = (max(1, round(side * scale / SIZE_STEP)) * SIZE_STEP for side in old)
    depth = cv2.resize(depth, (width, height), interpolation=cv2.INTER_NEAREST_EXACT)
    K = resize_matrix(old, (width, height)) @ record.get("K", np.eye(3))
    return padded_view(resize(image, (width, height)), depth, K, bucket if enlarge else (width, height))
