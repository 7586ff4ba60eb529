"""Matches padded pairs in batches that are spread over this host's devices."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import numpy as np
from jaxtyping import Float, Int

from eloftr_jax.io.images import Grey
from eloftr_jax.matches import Matches, without_padding
from eloftr_jax.model.config import Precision, Variant
from eloftr_jax.model.functional import Weights, match
from eloftr_jax.ops import compiler

Shape = tuple[int, int]
# The padded shapes of image 0 and image 1.
Bucket = tuple[Shape, Shape]


def choose_buckets(shapes: Sequence[Bucket]) -> list[Bucket]:
    """One for each mix of landscape and portrait, so four compilations at most."""
    sides = np.array(shapes)
    kinds = (sides[:, :, 0] > sides[:, :, 1]) @ np.array([1, 2])
    largest = {kind: sides[kinds == kind].max(axis=0).tolist() for kind in set(kinds.tolist())}
    return [(tuple(largest[kind][0]), tuple(largest[kind][1])) for kind in kinds.tolist()]


class BatchMatcher:
    def __init__(self, weights: Weights, variant: Variant, precision: Precision, per_device: int) -> None:
        mesh = jax.sharding.Mesh(np.array(jax.local_devices()), ("pairs",))
        # A CPU gains nothing from a batch, and loses its caches to it.
        self.size = (1 if jax.default_backend() == "cpu" else per_device) * mesh.size
        self._weights = jax.device_put(weights, jax.NamedSharding(mesh, jax.P()))
        self._spread = jax.NamedSharding(mesh, jax.P("pairs"))
        specs = jax.P(), *[jax.P("pairs")] * 4
        run = partial(match, variant=variant, precision=precision)
        run_all = jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=jax.P("pairs"), check_vma=False)
        self._run = jax.jit(run_all, compiler_options=compiler.options())

    def start(self, pairs: Sequence[tuple[Grey, Grey]], bucket: Bucket) -> Callable[[], list[Matches]]:
        """Returns at once, with a function that waits for the result. A short batch repeats its last pair."""
        filled = [pairs[min(i, len(pairs) - 1)] for i in range(self.size)]
        (images0, sizes0), (images1, sizes1) = (_pad([pair[i] for pair in filled], bucket[i]) for i in (0, 1))
        found = self._run(self._weights, *jax.device_put((images0, images1, sizes0, sizes1), self._spread))
        return lambda: [without_padding(found, i) for i in range(len(pairs))]


def _pad(images: Sequence[Grey], shape: Shape) -> tuple[Float[np.ndarray, "b h w"], Int[np.ndarray, "b 2"]]:
    padded = [np.pad(image, ((0, shape[0] - image.shape[0]), (0, shape[1] - image.shape[1]))) for image in images]
    return np.stack(padded), np.array([image.shape for image in images], np.int32)
