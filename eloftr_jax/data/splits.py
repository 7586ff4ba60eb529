"""What a prepared set holds out for validation."""

from typing import NamedTuple

import numpy as np

from eloftr_jax.data.store import Store

_EVERY = 20
# Of a set with one site, which has few photos as a rule.
_VIEWS_EVERY = 10


class Split(NamedTuple):
    """Numbers of scenes, or of photos. A set with a single site holds out views instead."""

    scenes: list[int]
    views: list[int]


def split_of(store: Store) -> Split:
    """Every 20th site with all its scenes, so that no image is on both sides; or every 20th photo."""
    if not store.scenes:
        return Split(list(range(0, len(store), _EVERY)), [])
    sites = list(dict.fromkeys(site for site, pairs in zip(store.sites, store.scenes, strict=True) if len(pairs)))
    if len(sites) > 1:
        held = set(sites[::_EVERY])
        return Split([i for i, site in enumerate(store.sites) if site in held], [])
    # The two ends of some pairs, so that there is something to validate on.
    pairs = np.concatenate(store.scenes)
    chosen = pairs[np.random.default_rng(0).permutation(len(pairs))[: -(-len(store) // (2 * _VIEWS_EVERY))]]
    return Split([], np.union1d(chosen["view0"], chosen["view1"]).tolist())


def split_by_files(store: Store, min_overlap: float) -> Split:
    """That of a run which has checkpoints but no record of its split: every 20th scene file with a usable pair."""
    if not store.scenes:
        return split_of(store)
    usable = [i for i, pairs in enumerate(store.scenes) if len(pairs) and pairs[0]["overlap"] > min_overlap]
    return Split(usable[::_EVERY], [])
