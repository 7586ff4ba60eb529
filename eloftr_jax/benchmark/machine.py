"""What a report from another machine needs besides the stages: a training step, versions, and agreement."""

import importlib.metadata
import platform
import statistics
import time
from typing import Any

import jax
import numpy as np
from flax import jax_utils

from eloftr_jax import __version__
from eloftr_jax.data.config import SyntheticConfig
from eloftr_jax.data.pair import stack
from eloftr_jax.data.synthetic import synthetic_pair
from eloftr_jax.evaluation.seeded import shifted_pair
from eloftr_jax.io.images import to_bytes
from eloftr_jax.matches import agreement, without_padding
from eloftr_jax.model.calls import match
from eloftr_jax.model.config import Precision, Variant
from eloftr_jax.model.weights import Weights
from eloftr_jax.ops.cpu import route
from eloftr_jax.training.config import TrainConfig
from eloftr_jax.training.optimizer import make_optimizer, make_schedule
from eloftr_jax.training.step import AXIS, new_state, parallel_step

_PACKAGES = (
    "jax",
    "jaxlib",
    "flax",
    "optax",
    "numpy",
    "libtpu",
    "jax-cuda12-plugin",
    "jax-cuda13-plugin",
)


def versions() -> dict[str, str]:
    installed = {package.name.replace("_", "-"): package.version for package in importlib.metadata.distributions()}
    found = {"python": platform.python_version(), "backend": jax.local_devices()[0].client.platform_version}
    found["eloftr-jax"] = __version__
    return found | {name: installed[name] for name in _PACKAGES if name in installed}


def agreement_with_cpu(
    weights: Weights, size: tuple[int, int], variant: Variant, precision: Precision
) -> dict[str, float] | None:
    """The share of matches that the CPU's plain float32 route gives too, by tolerance. None if JAX may not use it."""
    images: Any = [image[None] for image in shifted_pair(*size, channels=weights.config.channels)]
    try:
        cpu = jax.devices("cpu")[0]
    except RuntimeError:
        return None
    ours = without_padding(match(weights, *images, variant=variant, precision=precision), 0)
    with route.switched_off(), jax.default_device(cpu):
        exact = without_padding(match(*jax.device_put((weights, *images), cpu), variant=variant), 0)
    return {f"{px} px": agreement(exact, ours, px) for px in (0.01, 0.1, 1)}


def time_training(
    weights: Weights, size: tuple[int, int], pairs: int, precision: Precision, repeats: int
) -> dict[str, Any]:
    """The real step on all local devices, with `pairs` on each."""
    config = TrainConfig(batch_size=pairs * jax.local_device_count(), precision=precision)
    schedule, rng, photo = make_schedule(config, 36800), np.random.default_rng(0), to_bytes(shifted_pair(*size)[0])
    optimizer = make_optimizer(config, schedule)
    batch = stack([synthetic_pair(photo, photo.copy, SyntheticConfig(), size, rng) for _ in range(config.batch_size)])
    state = jax_utils.replicate(jax.jit(new_state, static_argnums=1)(weights, optimizer), axis_name=AXIS)
    update, seconds = parallel_step(config, optimizer, padded=True), []
    for _ in range(1 + repeats):
        started = time.perf_counter()
        state, metrics = jax.block_until_ready(update(state, batch, False))
        seconds.append(time.perf_counter() - started)
    step = statistics.median(seconds[1:])
    settings = {"size": size, "pairs_per_device": pairs, "loss": float(np.mean(metrics["loss"]))}
    return settings | {"ms_per_step": 1000 * step, "compile_seconds": seconds[0] - step}
