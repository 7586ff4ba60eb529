"""Descriptors to matches by the paper's matching, and then alignment."""

import jax.numpy as jnp

from eloftr_jax.errors import require
from eloftr_jax.projects.bundled.align.stage import align_matches
from eloftr_jax.projects.bundled.pixels import images_of
from eloftr_jax.toolkit import Descriptors, PaddedMatches, Threshold, Variant, Weights, padding, paper_head

# Alignment is the better judge, so it gets almost every mutual match: those above these coarse confidences.
_FLOOR = {"full": 1e-3, "opt": 0.0}


def align_head(
    weights: Weights, d0: Descriptors, d1: Descriptors, *, variant: Variant = "full", threshold: Threshold = None
) -> PaddedMatches:
    """The paper's matches, each checked and sharpened against the pixels."""
    config, images = weights.config, images_of(d0, d1)
    require("", {"alignment needs mutual matching": config.mutual})
    found = paper_head(weights, d0, d1, variant=variant, threshold=_FLOOR[config.effective(variant)])
    sizes = padding.known(d0.size, images[0].shape), padding.known(d1.size, images[1].shape)
    points = jnp.concatenate([found.keypoints0, found.keypoints1], axis=-1)
    points1, confidence = align_matches(images, sizes, points, found.valid, config.align_fallback)
    least = config.align_threshold if threshold is None else threshold
    return PaddedMatches(found.keypoints0, points1, confidence, found.valid).only(confidence > least)
