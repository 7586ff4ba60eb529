"""The bundled model's head, which is one of three by its config."""

import flax.linen as nn

from eloftr_jax.projects.bundled.align.head import align_head
from eloftr_jax.projects.bundled.config import ModelConfig
from eloftr_jax.projects.bundled.dense.head import dense_head
from eloftr_jax.projects.bundled.dense.parameters import random_parameters
from eloftr_jax.projects.bundled.sharp import sharp_head
from eloftr_jax.toolkit import Descriptors, Mode, PaddedMatches, Threshold, Variant, Weights


class Stages(nn.Module):
    """Its parameters lie beside the other parts', as "consensus" and "polish", which is how files name them."""

    config: ModelConfig
    mode: Mode

    def __call__(self, d0: Descriptors, d1: Descriptors, *, variant: Variant, threshold: Threshold) -> PaddedMatches:
        config, network = self.config, self.parent
        assert isinstance(network, nn.Module)
        head = align_head if config.align else dense_head if config.has_consensus(variant) else sharp_head
        if self.is_initializing():
            for name, params in random_parameters(self.make_rng("params"), config).items():
                network.put_variable("params", name, params)
            head = sharp_head  # Nobody reads these matches, and it is the quickest to trace.
        return head(Weights(config, dict(network.variables)), d0, d1, variant=variant, threshold=threshold)
