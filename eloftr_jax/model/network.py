"""Everything that has weights: two images to their descriptors."""

from collections.abc import Callable
from typing import Any, TypeVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eloftr_jax.errors import InputError
from eloftr_jax.model import ablations
from eloftr_jax.model.attention import AggregatedAttention, Transformer
from eloftr_jax.model.backbone import Backbone
from eloftr_jax.model.config import CELL, SIZE_STEP, Mode, NetworkConfig
from eloftr_jax.model.features import Descriptors, Pyramid
from eloftr_jax.model.fine import FineFusion
from eloftr_jax.model.parts import SLOTS
from eloftr_jax.ops import compiler, padding
from eloftr_jax.ops.normalize import unit
from eloftr_jax.ops.padding import Extent
from eloftr_jax.ops.precision import widen

In = TypeVar("In")
Out = TypeVar("Out")


class EfficientLoFTR(nn.Module):
    config: NetworkConfig = NetworkConfig()
    mode: Mode = Mode()

    def setup(self) -> None:
        parts: dict[str, Any] = {"backbone": Backbone, "attention": AggregatedAttention, "fine": FineFusion}
        parts |= ablations.parts(self.config.ablation)
        parts |= {slot: part.kind for slot in SLOTS if (part := getattr(self.config, slot))}
        self.backbone = parts["backbone"](self.config, self.mode)
        self.transformer = Transformer(self.config, self.mode, parts["attention"])
        self.fine = parts["fine"](self.config, self.mode)

    def __call__(
        self,
        image0: Float[Array, "b h0 w0"],
        image1: Float[Array, "b h1 w1"],
        size0: Extent = None,
        size1: Extent = None,
    ) -> tuple[Descriptors, Descriptors]:
        return self.describe(*self._on_both(lambda x: self.encode(*x), (image0, size0), (image1, size1)))

    def encode(self, image: Float[Array, "b h w"], size: Extent = None) -> Pyramid:
        """`image` is grey, in [0, 1]. `size` is the (height, width) of what is not padding."""
        if image.ndim != 3 or image.shape[1] % SIZE_STEP or image.shape[2] % SIZE_STEP:
            raise InputError(f"images must be (batch, height, width) with sides in steps of 32, not {image.shape}")
        if not jnp.issubdtype(image.dtype, jnp.floating):
            raise InputError(f"images must be floats in [0, 1], not {image.dtype}")
        return self.backbone(image, size)._replace(image=widen(image))

    def describe(self, pyramid0: Pyramid, pyramid1: Pyramid) -> tuple[Descriptors, Descriptors]:
        return self.fuse_fine(*self.transform(pyramid0, pyramid1))

    def transform(self, pyramid0: Pyramid, pyramid1: Pyramid) -> tuple[Pyramid, Pyramid]:
        """The pyramids, after their coarse maps have attended to themselves and to each other."""
        x0, x1 = pyramid0.coarse, pyramid1.coarse
        cells0, cells1 = padding.shrink(pyramid0.size, CELL), padding.shrink(pyramid1.size, CELL)
        long_side = CELL * jnp.maximum(padding.known(cells0, x0.shape), padding.known(cells1, x1.shape)).max(axis=1)
        scale = self.config.position_size / long_side if self.config.position_size else jnp.ones(len(x0))
        scale = scale if self.config.stretch_positions else jnp.minimum(scale, 1)
        if self.config.ablation.positions == "rope":
            x0, x1 = self.transformer(x0, x1, cells0, cells1, scale)
        else:
            x0, x1 = self.transformer(
                x0 + ablations.sinusoids(x0, scale), x1 + ablations.sinusoids(x1, scale), cells0, cells1, None
            )
        return pyramid0._replace(coarse=x0), pyramid1._replace(coarse=x1)

    def fuse_fine(self, pyramid0: Pyramid, pyramid1: Pyramid) -> tuple[Descriptors, Descriptors]:
        def describe(pyramid: Pyramid) -> Descriptors:
            coarse = unit(pyramid.coarse) if self.config.unit_descriptors else pyramid.coarse
            return Descriptors(coarse, self.fine(pyramid), pyramid.size, pyramid.image)

        return self._on_both(describe, pyramid0, pyramid1)

    @nn.nowrap
    def _on_both(self, stage: Callable[[In], Out], x0: In, x1: In) -> tuple[Out, Out]:
        """While training, images of one shape form one batch, so that they share batch statistics."""
        if not (self.mode.train or compiler.wants_one_batch()) or jax.tree.map(jnp.shape, x0) != jax.tree.map(
            jnp.shape, x1
        ):
            return stage(x0), stage(x1)
        y = stage(jax.tree.map(lambda a, b: jnp.concatenate([a, b]), x0, x1))
        return jax.tree.map(lambda a: a[: len(a) // 2], y), jax.tree.map(lambda a: a[len(a) // 2 :], y)
