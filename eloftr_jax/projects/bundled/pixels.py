"""The images, for the heads that read them."""

from jaxtyping import Array, Float

from eloftr_jax.errors import InputError
from eloftr_jax.toolkit import Descriptors


def images_of(d0: Descriptors, d1: Descriptors) -> tuple[Float[Array, "b h0 w0"], Float[Array, "b h1 w1"]]:
    if d0.image is None or d1.image is None:
        raise InputError("this head reads the pixels, which these descriptors lack; make them with `encode`")
    return d0.image, d1.image
