"""The API under `Matcher`: pure functions of pytrees, for `jit`, `vmap`, `grad` and the rest, and the Flax modules."""

from eloftr_jax.data.pair import Pair, View, stack
from eloftr_jax.data.truth import Truth, Warp, coarse_truth, fine_truth, warp
from eloftr_jax.model.attention import AggregatedAttention
from eloftr_jax.model.backbone import Backbone, RepVGGBlock
from eloftr_jax.model.calls import Matching, describe, encode, init, layer_features, match, match_encoded
from eloftr_jax.model.coarse import CellMatches, mutual_cells, score_cells
from eloftr_jax.model.config import Ablation, Mode
from eloftr_jax.model.features import Descriptors, Pyramid
from eloftr_jax.model.fine import FineFusion
from eloftr_jax.model.head import Head, PaperHead, paper_head
from eloftr_jax.model.matching import PaddedMatches
from eloftr_jax.model.network import EfficientLoFTR
from eloftr_jax.model.refine import cell_points, windows
from eloftr_jax.model.summary import summary
from eloftr_jax.model.transformer import Transformer
from eloftr_jax.model.weights import Weights
from eloftr_jax.ops.padding import inside
from eloftr_jax.ops.scores import Scores
from eloftr_jax.projects.bundled.align.head import align_head
from eloftr_jax.projects.bundled.config import ModelConfig
from eloftr_jax.projects.bundled.dense.head import dense_head
from eloftr_jax.projects.bundled.training import LossConfig
from eloftr_jax.training.extra_losses import epipolar_loss
from eloftr_jax.training.objective import loss
from eloftr_jax.training.outputs import Outputs
from eloftr_jax.training.step import TrainState, new_state, train_step
from eloftr_jax.weights.fusion import fuse
from eloftr_jax.weights.resident import resident
from eloftr_jax.weights.warm import WarmStart, warm_start

__all__ = [
    "Ablation",
    "AggregatedAttention",
    "Backbone",
    "CellMatches",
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
    "PaperHead",
    "Pyramid",
    "RepVGGBlock",
    "Scores",
    "TrainState",
    "Transformer",
    "Truth",
    "View",
    "WarmStart",
    "Warp",
    "Weights",
    "align_head",
    "cell_points",
    "coarse_truth",
    "dense_head",
    "describe",
    "encode",
    "epipolar_loss",
    "fine_truth",
    "fuse",
    "init",
    "inside",
    "layer_features",
    "loss",
    "match",
    "match_encoded",
    "mutual_cells",
    "new_state",
    "paper_head",
    "resident",
    "score_cells",
    "stack",
    "summary",
    "train_step",
    "warm_start",
    "warp",
    "windows",
]
