"""The matcher as a serialised `jax.export` artifact."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eloftr_jax.model.config import Precision, Variant
from eloftr_jax.model.functional import Weights, match

PLATFORMS = ("cpu", "cuda", "tpu")
Images = Float[Array, "b h w"]


def closed_over(
    weights: Weights, variant: Variant, precision: Precision
) -> Callable[[Images, Images], dict[str, Array]]:
    def eloftr(image0: Images, image1: Images) -> dict[str, Array]:
        return dict(vars(match(weights, image0, image1, variant=variant, precision=precision)))

    return eloftr


def export_jax(
    weights: Weights, size: tuple[int, int], batch: int = 1, variant: Variant = "full", precision: Precision = "float32"
) -> bytes:
    """For `jax.export.deserialize`. `size` is (width, height)."""
    image = jax.ShapeDtypeStruct((batch, size[1], size[0]), jnp.float32)
    exported = jax.export.export(jax.jit(closed_over(weights, variant, precision)), platforms=PLATFORMS)(image, image)
    return bytes(exported.serialize())
