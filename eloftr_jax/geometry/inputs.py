"""Matches in the forms that people have them in, as `PaddedMatches`."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from eloftr_jax.errors import InputError
from eloftr_jax.model.matching import PaddedMatches

_FORMS = (
    "matches: expected PaddedMatches, what `Matcher.match` returns, (points0, points1) of shape (..., N, 2) with or "
    "without confidences, or one array of shape (..., N, 4). `eloftr_jax.matches.with_padding` makes a batch of Matches"
)


def as_array(x: Any) -> Any:
    """PyTorch's tensors too. None stays None."""
    if x is None or isinstance(x, jax.Array):
        return x
    x = x.detach().cpu() if hasattr(x, "detach") else x
    try:
        array = jnp.asarray(x) if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(x)) else np.asarray(x)
    except (TypeError, ValueError):
        array = np.array("")
    if array.dtype.kind in "OUS":
        raise InputError(f"expected an array of numbers, not {type(x).__name__}")
    return array


def as_padded(matches: Any) -> tuple[PaddedMatches, int]:
    """And how many slots were given. Those that came without padding get a power of two, so that few shapes occur."""
    if isinstance(matches, PaddedMatches):
        found = jax.tree.map(as_array, matches._replace(extras={}), is_leaf=lambda x: isinstance(x, list))
        return found, found.valid.shape[-1]
    try:
        points0, points1, *rest = map(as_array, _parts(matches))
    except (KeyError, AttributeError, ValueError, TypeError):
        raise InputError(_FORMS) from None
    shape = points0.shape[:-1]
    if not shape or {points0.shape, points1.shape} != {(*shape, 2)} or [x.shape for x in rest] not in ([], [shape]):
        raise InputError(f"{_FORMS}; these are {points0.shape} and {points1.shape}")
    count = shape[-1]
    margins = [(0, 0)] * (len(shape) - 1) + [(0, max(256, 2 ** (count - 1).bit_length()) - count), (0, 0)]

    def padded(x: Any) -> Any:
        return (jnp if isinstance(x, jax.Array) else np).pad(x, margins[: x.ndim])

    confidence, valid = rest[0] if rest else np.ones(shape, np.float32), np.ones(shape, bool)
    return PaddedMatches(padded(points0), padded(points1), padded(confidence), padded(valid)), count


def _parts(matches: Any) -> list[Any]:
    if isinstance(matches, tuple | list):
        return list(matches)
    if hasattr(matches, "shape"):
        return [as_array(matches)[..., :2], as_array(matches)[..., 2:]]
    fields = matches if isinstance(matches, Mapping) else vars(matches)
    if np.any(as_array(fields.get("batch_indexes", 0))) or "valid" in fields or "matches0" in fields:
        raise ValueError("not the plain matches of one pair")
    return [fields["keypoints0"], fields["keypoints1"], *([fields["confidence"]] if "confidence" in fields else [])]
