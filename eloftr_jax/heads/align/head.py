"""Descriptors to matches by the paper's matching, and then alignment."""

import jax.numpy as jnp

from eloftr_jax.errors import require
from eloftr_jax.heads.align.stage import align_matches
from eloftr_jax.heads.seam import images_of
from eloftr_jax.model.config import Variant
from eloftr_jax.model.features import Descriptors
from eloftr_jax.model.functional import Weights
from eloftr_jax.model.matching import PaddedMatches, Threshold, match_descriptors
from eloftr_jax.ops import padding

# Alignment is the better judge, so it gets almost every mutual match: those above these coarse confidences.
_FLOOR = {"full": 1e-3, "opt": 0.0}


def align_head(
    weights: Weights, d0: Descriptors, d1: Descriptors, *, variant: Variant = "full", threshold: Threshold = None
) -> PaddedMatches:
    config, images = weights.config, images_of(d0, d1)
    require("", {"alignment needs mutual matching": config.mutual})
    found = match_descriptors(config, d0, d1, variant, _FLOOR[config.effective(variant)])
    sizes = padding.known(d0.size, images[0].shape), padding.known(d1.size, images[1].shape)
    points = jnp.concatenate([found.keypoints0, found.keypoints1], axis=-1)
    points1, confidence = align_matches(images, sizes, points, found.valid, config.align_fallback)
    least = config.align_threshold if threshold is None else threshold
    return PaddedMatches(found.keypoints0, points1, confidence, found.valid).only(confidence > least)
