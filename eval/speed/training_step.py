"""Times our convolution gradients on a CPU interleaved with XLA's and PyTorch's, then the loss's whole gradient.

python -m eval.speed.training_step
"""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import torch

from eloftr_jax.data.config import SyntheticConfig
from eloftr_jax.data.pair import stack
from eloftr_jax.data.synthetic import synthetic_pair
from eloftr_jax.evaluation.seeded import seeded_weights, shifted_pair
from eloftr_jax.io.images import to_bytes
from eloftr_jax.io.printing import format_table
from eloftr_jax.loading import load_weights
from eloftr_jax.ops.conv import conv
from eloftr_jax.ops.cpu import route
from eloftr_jax.projects.bundled.config import ModelConfig
from eloftr_jax.training.objective import loss
from eval.speed.timing import interleaved

# (side, channels) of layers, on four images.
LAYERS = (128, 32), (64, 64), (32, 128), (32, 256)
TURNS = 5


def compiled(function: Callable[..., Any], *inputs: Any, plain: bool = False) -> Callable[[], Any]:
    inputs = jax.device_put(inputs)
    with route.switched_off() if plain else contextlib.nullcontext():
        program = jax.jit(function).lower(*inputs).compile()
    return lambda: jax.block_until_ready(program(*inputs))


def layer_rates(side: int, channels: int) -> list[float]:
    """GFLOP/s of the output and both gradients, counted as for a direct convolution."""
    rng = np.random.default_rng(0)
    x, dy = rng.standard_normal((2, 4, side, side, channels), np.float32)
    kernel = rng.standard_normal((3, 3, channels, channels), np.float32)

    def with_gradients(x: jax.Array, kernel: jax.Array, dy: jax.Array) -> Any:
        y, pull_back = jax.vjp(lambda x, kernel: conv(x, kernel, None, None, stride=1, slope=1.0), x, kernel)
        return y, pull_back(dy)

    inputs = [torch.tensor(a, requires_grad=True) for a in (x.transpose(0, 3, 1, 2), kernel.T.copy())]
    cotangent = torch.tensor(dy.transpose(0, 3, 1, 2))
    rivals = {
        "ours": compiled(with_gradients, x, kernel, dy),
        "xla": compiled(with_gradients, x, kernel, dy, plain=True),
        "torch": lambda: torch.autograd.grad(torch.conv2d(inputs[0], inputs[1], padding=1), inputs, cotangent),
    }
    return [54e-9 * x.size * channels / seconds for seconds, _ in interleaved(rivals, lambda _: (), TURNS).values()]


def step_seconds(bundled: bool) -> list[float]:
    """With our gradients and with XLA's, on two 256x256 pairs."""
    weights, photo = load_weights() if bundled else seeded_weights(ModelConfig()), to_bytes(shifted_pair(640, 480)[0])
    rng = np.random.default_rng(0)
    batch = stack([synthetic_pair(photo, photo.copy, SyntheticConfig(), (256, 256), rng) for _ in range(2)])
    gradient = jax.grad(partial(loss, padded=False), has_aux=True)
    rivals = {name: compiled(gradient, weights, batch, plain=name == "xla") for name in ("ours", "xla")}
    return [seconds for seconds, _ in interleaved(rivals, lambda _: (), TURNS).values()]


def main() -> None:
    rows = [[f"{side}x{side}, {channels} channels", *layer_rates(side, channels)] for side, channels in LAYERS]
    print(format_table(["GFLOP/s", "ours", "XLA's", "PyTorch's"], rows))
    rows = [[name, *step_seconds(name == "bundled")] for name in ("bundled", "paper's size")]
    print(format_table(["seconds", "ours", "XLA's"], rows, decimals=2))


if __name__ == "__main__":
    main()
