"""The matcher as a serialised `jax.export` artifact."""

from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eloftr_jax.io.files import read_bytes
from eloftr_jax.model.calls import match
from eloftr_jax.model.config import Precision, Variant
from eloftr_jax.model.weights import Weights
from eloftr_jax.ops.target import compiling_for

PLATFORMS = ("cpu", "cuda", "tpu")
Images = Float[Array, "b ..."]
Size = tuple[int, int]


def inputs(weights: Weights, size: Size, size1: Size | None, batch: int, channel: bool) -> list[jax.ShapeDtypeStruct]:
    """Sizes are (width, height). With `channel`, an image is (batch, channels, H, W), as PyTorch's models take it."""
    config, sizes = weights.config, (size, size1 or size)
    shapes = [(batch, config.channels, h, w) if channel else config.image_shape(batch, h, w) for w, h in sizes]
    return [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes]


def closed_over(
    weights: Weights, variant: Variant, precision: Precision, channel: bool
) -> Callable[[Images, Images], dict[str, Array]]:
    def eloftr(image0: Images, image1: Images) -> dict[str, Array]:
        images = [jnp.moveaxis(x, 1, -1) if channel else x for x in (image0, image1)]
        images = [x.reshape(weights.config.image_shape(*x.shape[:3])) for x in images]
        found = dict(vars(match(weights, *images, variant=variant, precision=precision)))
        extras = found.pop("extras")
        return found | extras

    return eloftr


def export_jax(
    weights: Weights,
    size: tuple[int, int],
    batch: int = 1,
    variant: Variant = "full",
    precision: Precision = "float32",
    *,
    size1: Size | None = None,
    channel: bool = False,
) -> bytes:
    """For `jax.export.deserialize`. See `inputs` for the shapes."""
    images = inputs(weights, size, size1, batch, channel)
    # With none of a platform's own routes, since a call into cuDNN cannot be stored.
    with compiling_for("any"):
        exported = jax.export.export(jax.jit(closed_over(weights, variant, precision, channel)), platforms=PLATFORMS)(
            *images
        )
    return bytes(exported.serialize())


def is_export(path: Path) -> bool:
    """Whether we wrote it: an ONNX graph, or an artifact, that is called eloftr."""
    if b"keypoints0" not in (data := read_bytes(path)):
        return False
    if data.startswith(b"\x08") and b"\x12\x06eloftr" in data:
        return True
    return jax.export.deserialize(bytearray(data)).fun_name == "eloftr"
