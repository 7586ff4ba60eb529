"""The API under `Matcher`: pure functions of pytrees, for `jit`, `vmap`, `grad` and the rest."""

from eloftr_jax.data.pair import Pair, View
from eloftr_jax.model.config import Ablation, Mode, ModelConfig
from eloftr_jax.model.features import Descriptors, Pyramid
from eloftr_jax.model.functional import Weights, describe, encode, init, layer_features, match, match_encoded
from eloftr_jax.model.matching import PaddedMatches
from eloftr_jax.training.config import LossConfig
from eloftr_jax.training.losses import loss
from eloftr_jax.weights.fusion import fuse

__all__ = [
    "Ablation",
    "Descriptors",
    "LossConfig",
    "Mode",
    "ModelConfig",
    "PaddedMatches",
    "Pair",
    "Pyramid",
    "View",
    "Weights",
    "describe",
    "encode",
    "fuse",
    "init",
    "layer_features",
    "loss",
    "match",
    "match_encoded",
]
