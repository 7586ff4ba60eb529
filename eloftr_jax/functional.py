"""The API under `Matcher`: pure functions of pytrees, for `jit`, `vmap`, `grad` and the rest, and the Flax modules."""

from eloftr_jax.data.pair import Pair, View, stack
from eloftr_jax.heads.align.head import align_head
from eloftr_jax.heads.config import ModelConfig
from eloftr_jax.heads.dense.head import dense_head
from eloftr_jax.heads.functional import Matching, init, match, match_encoded
from eloftr_jax.heads.seam import Head, paper_head
from eloftr_jax.model.attention import AggregatedAttention
from eloftr_jax.model.backbone import Backbone, RepVGGBlock
from eloftr_jax.model.config import Ablation, Mode
from eloftr_jax.model.features import Descriptors, Pyramid
from eloftr_jax.model.fine import FineFusion
from eloftr_jax.model.functional import Weights, describe, encode, layer_features
from eloftr_jax.model.matching import PaddedMatches
from eloftr_jax.model.network import EfficientLoFTR
from eloftr_jax.training.config import LossConfig
from eloftr_jax.training.extra_losses import epipolar_loss
from eloftr_jax.training.objective import loss
from eloftr_jax.training.outputs import Outputs
from eloftr_jax.weights.fusion import fuse
from eloftr_jax.weights.resident import resident

__all__ = [
    "Ablation",
    "AggregatedAttention",
    "Backbone",
    "Descriptors",
    "EfficientLoFTR",
    "FineFusion",
    "Head",
    "LossConfig",
    "Matching",
    "Mode",
    "ModelConfig",
    "Outputs",
    "PaddedMatches",
    "Pair",
    "Pyramid",
    "RepVGGBlock",
    "View",
    "Weights",
    "align_head",
    "dense_head",
    "describe",
    "encode",
    "epipolar_loss",
    "fuse",
    "init",
    "layer_features",
    "loss",
    "match",
    "match_encoded",
    "paper_head",
    "resident",
    "stack",
]
