"""Starts a changed model from trained weights."""

import dataclasses
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

import jax
from jaxtyping import PRNGKeyArray

from eloftr_jax.errors import InputError, require
from eloftr_jax.model.calls import init
from eloftr_jax.model.config import NetworkConfig
from eloftr_jax.model.weights import Weights
from eloftr_jax.weights.fusion import fuse
from eloftr_jax.weights.layout import flatten, tensor_shapes, unflatten


class WarmStart(NamedTuple):
    """The new weights, and the names of the tensors that were copied, initialised and left behind."""

    weights: Weights
    kept: list[str]
    new: list[str]
    dropped: list[str]


def warm_start(
    weights: Weights, config: NetworkConfig, key: PRNGKeyArray | None = None, *, reinit: Sequence[str] = ()
) -> WarmStart:
    """Weights for `config`, with every tensor of `weights` that it has too. The others are initialised from `key`.

    A tensor whose shape has changed is an error, unless its name matches a shell-style pattern of `reinit`: those are
    always made anew. Fused weights stay fused.
    """
    weights = fuse(weights) if config.fused else weights
    config = dataclasses.replace(config, fused=weights.config.fused)
    old, shapes = flatten(weights), tensor_shapes(config)
    anew = matching("reinit", reinit, map(short_name, shapes))
    kept = {name: old[name] for name in shapes if name in old and short_name(name) not in anew}
    if changed := [name for name, x in kept.items() if x.shape != shapes[name]]:
        listed = "; ".join(f"{short_name(x)} from {old[x].shape} to {shapes[x]}" for x in changed[:3])
        more = f", and {len(changed) - 3} more" if len(changed) > 3 else ""
        raise InputError(f"the model changes the shape of {listed}{more}. To make them anew, name them in `reinit`")
    require("", {"the model has no tensor in common with the weights that it starts from": bool(kept)})
    new = [name for name in shapes if name not in kept]
    # This generator compiles several times faster than the default one.
    fresh = flatten(init(jax.random.key(0, impl="unsafe_rbg") if key is None else key, config)) if new else {}
    lists = kept, new, [name for name in old if name not in shapes]
    return WarmStart(unflatten(config, fresh | kept), *(sorted(map(short_name, names)) for names in lists))


def short_name(name: str) -> str:
    """Without its collection, such as "params"."""
    return name.partition("/")[2]


def matching(option: str, patterns: Sequence[str], names: Iterable[str]) -> set[str]:
    """The names that match a shell-style pattern. Each pattern must match one."""
    names, found = list(names), set[str]()
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        if not (some := {name for name in names if fnmatchcase(name, pattern)}):
            parts = ", ".join(sorted({"/".join(name.split("/")[:2]) for name in names}))
            raise InputError(f"{option}: no parameter's name matches {pattern!r}; the network has {parts}")
        found |= some
    return found
