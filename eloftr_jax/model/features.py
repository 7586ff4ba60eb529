"""What the network's stages hand to each other."""

from typing import NamedTuple

from jaxtyping import Array, Float

from eloftr_jax.ops.padding import Extent

# A part's further arrays, for later parts and for losses. Each starts with the batch axis.
Extras = dict[str, Array]


class Pyramid(NamedTuple):
    """All that depends on one image alone, and so can be reused across pairs."""

    half: Float[Array, "b h/2 w/2 c1"]
    quarter: Float[Array, "b h/4 w/4 c2"]
    coarse: Float[Array, "b h/8 w/8 c3"]
    size: Extent  # in pixels
    image: Float[Array, "b h w"] | None = None  # in grey, for heads that read the pixels
    extras: Extras = {}  # noqa: RUF012


class Descriptors(NamedTuple):
    """One image's features, after it has attended to the other. The padding holds junk."""

    coarse: Float[Array, "b h/8 w/8 c"]
    fine: Float[Array, "b h/2 w/2 f"]
    size: Extent  # in pixels
    image: Float[Array, "b h w"] | None = None  # in grey, for heads that read the pixels
    extras: Extras = {}  # noqa: RUF012
