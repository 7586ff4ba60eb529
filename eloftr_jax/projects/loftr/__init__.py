"""The original LoFTR (Sun et al., CVPR 2021), in the slots of Efficient LoFTR."""

from eloftr_jax.projects.loftr.backbone import Backbone, Fine
from eloftr_jax.projects.loftr.head import Head
from eloftr_jax.projects.loftr.transformer import Transformer

# Weights name these classes by this module.
__all__ = ["Backbone", "Fine", "Head", "Transformer"]
