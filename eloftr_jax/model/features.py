"""What the network's stages hand to each other."""

from typing import NamedTuple

from jaxtyping import Array, Float

from eloftr_jax.ops.padding import Extent


class Pyramid(NamedTuple):
    """All that depends on one image alone, and so can be reused across pairs."""

    half: Float[Array, "b h/2 w/2 c1"]
    quarter: Float[Array, "b h/4 w/4 c2"]
    coarse: Float[Array, "b h/8 w/8 c3"]
    size: Extent  # in pixels
    image: Float[Array, "b h w"] | None = None  # for heads that read the pixels


class Descriptors(NamedTuple):
    """One image's features, after it has attended to the other. The padding holds junk."""

    coarse: Float[Array, "b h/8 w/8 c"]
    fine: Float[Array, "b h/2 w/2 f"]
    size: Extent  # in pixels
    image: Float[Array, "b h w"] | None = None  # for heads that read the pixels
