"""Merges pairwise matches into keypoints that many images share.

Both ends of a match move from pair to pair, so joining matches by position gives short tracks, and
snapping them to a grid costs accuracy. Instead a track starts at one point of one image, and that
very point is carried into the other images through their matches.
"""

import functools
from collections import deque
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy.spatial import KDTree

from eloftr_jax.matches import Matches
from eloftr_jax.model.config import CELL
from eloftr_jax.ops.geometry import Points
from eloftr_jax.ops.transfer import transfer
from eloftr_jax.sfm.collect import ImagePair

# Each hop adds a little error, so a point is carried only this many pairs from its first image.
_HOPS, _FEWEST = 4, 20
_PAIRS_IN_MEMORY = 256


class Keypoints(NamedTuple):
    points: Points
    tracks: Int[np.ndarray, " n"]


def build_tracks(
    matches: Mapping[ImagePair, Matches], pixel: Mapping[str, float], max_keypoints: int
) -> dict[str, Keypoints]:
    """`pixel` gives, for every image, the size of a network pixel. Images with many matches start first.

    An image starts new tracks only while it has fewer than `max_keypoints`.
    """
    # Each image's partners, those with most matches first, and the pair under which the two are stored.
    links: dict[str, dict[str, ImagePair]] = {name: {} for name in pixel}
    counts = {pair: len(found) for pair, found in matches.items()}
    for a, b in sorted((pair for pair in counts if counts[pair]), key=lambda pair: -counts[pair]):
        links[a][b] = links[b][a] = a, b
    load = functools.lru_cache(_PAIRS_IN_MEMORY)(matches.__getitem__)

    def between(name: str, other: str) -> Matches:
        return load(links[name][other]) if links[name][other][0] == name else load(links[name][other]).swapped()

    keypoints = {name: Keypoints(np.zeros((0, 2)), np.zeros(0, int)) for name in pixel}
    first_track = 0
    for start in sorted(links, key=lambda name: -sum(counts[pair] for pair in links[name].values())):
        room = max_keypoints - len(keypoints[start].points)
        if not links[start] or room <= 0:
            continue
        seeds = _seeds(
            [between(start, other).keypoints0 for other in links[start]], keypoints[start].points, CELL * pixel[start]
        )
        seen = _carry(start, seeds, links, between, pixel)
        length = sum(np.isfinite(points[:, 0]).astype(int) for points in seen.values())
        kept = _spread_out(seeds, np.asarray(length), room, 8 * CELL * pixel[start])
        for name, points in seen.items():
            here = kept[np.isfinite(points[kept, 0])]
            old = keypoints[name]
            keypoints[name] = Keypoints(
                np.concatenate([old.points, points[here]]), np.append(old.tracks, first_track + here)
            )
        first_track += len(seeds)
    return keypoints


def shared(a: Keypoints, b: Keypoints) -> Int[np.ndarray, "m 2"]:
    """The indices of the keypoints that lie on one track."""
    return np.column_stack(np.intersect1d(a.tracks, b.tracks, assume_unique=True, return_indices=True)[1:])


def _seeds(matched: list[Points], taken: Points, cell: float) -> Points:
    """One matched point in each cell, unless a track passes close by already."""
    points = np.concatenate(matched).astype(float)
    points = points[np.unique(np.rint(points / cell), axis=0, return_index=True)[1]]
    return points[KDTree(taken).query(points)[0] > 0.75 * cell] if len(taken) else points


def _carry(
    start: str,
    seeds: Points,
    links: Mapping[str, Mapping[str, ImagePair]],
    between: Callable[[str, str], Matches],
    pixel: Mapping[str, float],
) -> dict[str, Points]:
    """The seeds' positions in every image that they reach, by the fewest hops; NaN where they do not."""
    seen, queue = {start: seeds}, deque([(start, np.arange(len(seeds)), 1)])
    while queue:
        name, fresh, hop = queue.popleft()
        for other in links[name]:
            asked = fresh[np.isnan(seen[other][fresh, 0])] if other in seen else fresh
            # From afar, a few points are not worth reading the pair for.
            if len(asked) < (1 if hop == 1 else _FEWEST):
                continue
            found = between(name, other)
            landed, trusted = transfer(
                found.keypoints0, found.keypoints1, seen[name][asked], max(pixel[name], pixel[other])
            )
            if trusted.any():
                seen.setdefault(other, np.full_like(seeds, np.nan))[asked[trusted]] = landed[trusted]
                # Further hops are for images that the first one was never paired with.
                if hop < _HOPS and any(far not in links[start] and far != start for far in links[other]):
                    queue.append((other, asked[trusted], hop + 1))
    return seen


def _spread_out(seeds: Points, length: Int[np.ndarray, " n"], count: int, block: float) -> Int[np.ndarray, " k"]:
    """Up to `count` tracks: each block's longest, then each block's second longest, and so on."""
    order = np.argsort(-length, kind="stable")[: (length > 1).sum()]
    blocks = np.unique(seeds[order] // block, axis=0, return_inverse=True)[1].ravel()
    by_block = np.argsort(blocks, kind="stable")
    rank = np.arange(len(order)) - np.searchsorted(blocks[by_block], blocks[by_block])
    return order[by_block[np.argsort(rank, kind="stable")[:count]]]
