"""Everything that has weights, in its slots: two images to their descriptors, and those to matches."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eloftr_jax.errors import InputError
from eloftr_jax.model import ablations
from eloftr_jax.model.config import CELL, SIZE_STEP, Mode, NetworkConfig, Variant
from eloftr_jax.model.features import Descriptors, Pyramid
from eloftr_jax.model.fine import FineFusion
from eloftr_jax.model.head import PaperHead, checked_matches
from eloftr_jax.model.matching import PaddedMatches, Threshold
from eloftr_jax.model.parts import build, expect, expect_extras, refuse
from eloftr_jax.model.transformer import Transformer
from eloftr_jax.ops import compiler, padding
from eloftr_jax.ops.normalize import unit
from eloftr_jax.ops.padding import Extent
from eloftr_jax.ops.precision import in_own_precision, widen

In = TypeVar("In")
Out = TypeVar("Out")
Images = Float[Array, "b h w *rgb"]


class EfficientLoFTR(nn.Module):
    """The network as a Linen module. Calling it gives both images' descriptors, and `match` takes those on."""

    config: NetworkConfig = NetworkConfig()
    mode: Mode = Mode()

    def setup(self) -> None:
        config, mode = self.config, self.mode
        self.backbone = build("backbone", ablations.backbone(config.ablation), config, mode)
        self.transformer = build("transformer", Transformer, config, mode)
        self.fine = build("fine", FineFusion, config, mode)
        self.head = build("head", config.usual_head() or PaperHead, config, mode)

    def __call__(
        self, image0: Images, image1: Images, size0: Extent = None, size1: Extent = None
    ) -> tuple[Descriptors, Descriptors]:
        d0, d1 = self.describe(*self._on_both(lambda x: self.encode(*x), (image0, size0), (image1, size1)))
        if self.is_initializing() and type(self.head) is not PaperHead:
            self.match(d0, d1)
        return d0, d1

    @in_own_precision
    def encode(self, image: Images, size: Extent = None) -> Pyramid:
        """`image` is in [0, 1]. `size` is the (height, width) of what is not padding."""
        shape = image.shape[:3]
        if image.ndim < 3 or image.shape != self.config.image_shape(*shape) or any(x % SIZE_STEP for x in shape[1:]):
            form = "batch, height, width" + ", 3" * (self.config.channels == 3)
            raise InputError(f"images must be ({form}) with sides in steps of 32, not {image.shape}")
        if not jnp.issubdtype(image.dtype, jnp.floating):
            raise InputError(f"images must be floats in [0, 1], not {image.dtype}")
        if not isinstance(pyramid := self.backbone(image, size), Pyramid):
            refuse(self.backbone, "a Pyramid", pyramid)
        for name, stride in (("half", 2), ("quarter", 4), ("coarse", CELL)):
            expect(self.backbone, name, getattr(pyramid, name), shape[0], *(x // stride for x in shape[1:]), None)
        expect_extras(self.backbone, pyramid.extras, len(image))
        grey = widen(image) if image.ndim == 3 else (widen(image) * jnp.array([0.299, 0.587, 0.114])).sum(axis=-1)
        return pyramid._replace(image=grey)

    def describe(self, pyramid0: Pyramid, pyramid1: Pyramid) -> tuple[Descriptors, Descriptors]:
        return self.fuse_fine(*self.transform(pyramid0, pyramid1))

    @in_own_precision
    def transform(self, pyramid0: Pyramid, pyramid1: Pyramid) -> tuple[Pyramid, Pyramid]:
        """The pyramids, after their coarse maps have attended to themselves and to each other."""
        x0, x1 = pyramid0.coarse, pyramid1.coarse
        cells0, cells1 = padding.shrink(pyramid0.size, CELL), padding.shrink(pyramid1.size, CELL)
        long_side = CELL * jnp.maximum(padding.known(cells0, x0.shape), padding.known(cells1, x1.shape)).max(axis=1)
        scale = self.config.position_size / long_side if self.config.position_size else jnp.ones(len(x0))
        scale = scale if self.config.stretch_positions else jnp.minimum(scale, 1)
        asks = "extras" in inspect.signature(self.transformer.__call__).parameters
        more = {"extras": (pyramid0.extras, pyramid1.extras)} if asks else {}
        found = self.transformer(x0, x1, cells0, cells1, scale, **more)
        if not isinstance(found, tuple | list) or len(found) not in (2, 4):
            refuse(self.transformer, f"two maps, {x0.shape} and {x1.shape}, and perhaps two dicts of extras", found)

        def updated(pyramid: Pyramid, x: Array, extras: Any = {}) -> Pyramid:  # noqa: B006
            expect(self.transformer, "a map", x, *pyramid.coarse.shape)
            expect_extras(self.transformer, extras, len(x))
            return pyramid._replace(coarse=x, extras={**pyramid.extras, **extras})

        return updated(pyramid0, *found[::2]), updated(pyramid1, *found[1::2])

    @in_own_precision
    def fuse_fine(self, pyramid0: Pyramid, pyramid1: Pyramid) -> tuple[Descriptors, Descriptors]:
        def describe(pyramid: Pyramid) -> Descriptors:
            coarse = unit(pyramid.coarse) if self.config.unit_descriptors else pyramid.coarse
            found = self.fine(pyramid)
            fine, extras = found if isinstance(found, tuple) and len(found) == 2 else (found, {})
            expect(self.fine, "a map", fine, *pyramid.half.shape[:3], None)
            expect_extras(self.fine, extras, len(fine))
            return Descriptors(coarse, fine, pyramid.size, pyramid.image, {**pyramid.extras, **extras})

        return self._on_both(describe, pyramid0, pyramid1)

    @in_own_precision
    def match(
        self, d0: Descriptors, d1: Descriptors, *, variant: Variant = "full", threshold: Threshold = None
    ) -> PaddedMatches:
        found = self.head(d0, d1, variant=variant, threshold=threshold)
        return checked_matches(self.head, found, len(d0.coarse)) if self.config.head else found

    @nn.nowrap
    def _on_both(self, stage: Callable[[In], Out], x0: In, x1: In) -> tuple[Out, Out]:
        """While training, images of one shape form one batch, so that they share batch statistics."""
        together = self.mode.train or compiler.wants_one_batch()
        if not together or jax.tree.map(jnp.shape, x0) != jax.tree.map(jnp.shape, x1):
            return stage(x0), stage(x1)
        y = stage(jax.tree.map(lambda a, b: jnp.concatenate([a, b]), x0, x1))
        return jax.tree.map(lambda a: a[: len(a) // 2], y), jax.tree.map(lambda a: a[len(a) // 2 :], y)
