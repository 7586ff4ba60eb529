"""What each CPU kernel saves: whole programs are timed interleaved, each with one operation left to XLA.

python -m eval.speed.kernels paper large bundled gradient large-gradient
"""

import argparse
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np
import skimage.data

from eloftr_jax import functional, load_weights
from eloftr_jax.data.config import SyntheticConfig
from eloftr_jax.data.pair import stack
from eloftr_jax.data.synthetic import synthetic_pair
from eloftr_jax.evaluation.seeded import seeded_weights, shifted_pair
from eloftr_jax.io.printing import format_table
from eloftr_jax.ops import compiler
from eloftr_jax.ops.cpu import route
from eval.speed.timing import interleaved

# The operations that each program is to judge.
_OPERATIONS = {
    "paper": ("conv", "feed_forward", "sweep"),
    "large": ("attention",),
    "bundled": ("match_windows", "fit_affine", "align_patches"),
    "gradient": ("kernel_gradient", "upsample", "feed_forward", "tokens"),
    "large-gradient": ("all_products", "attention"),
}


def program(name: str) -> tuple[Callable[..., Any], Any]:
    """A function and its arguments: a match, or the bundled model's gradient."""
    seeded = name in ("paper", "large")
    weights = functional.fuse(seeded_weights(functional.ModelConfig())) if seeded else load_weights()
    if not name.endswith("gradient"):
        size = (1152, 1152) if name == "large" else (640, 480)
        return functional.match, (weights, *(image[None] for image in shifted_pair(*size)))
    side, pairs, config = 256, 4, functional.LossConfig(soft_targets=True, window_share=0.05)
    if name == "large-gradient":  # The paper's size of image, and its loss.
        side, pairs, config = 832, 1, functional.LossConfig()
    photo, rng = skimage.data.camera(), np.random.default_rng(0)
    batch = stack([synthetic_pair(photo, photo.copy, SyntheticConfig(), (side, side), rng) for _ in range(pairs)])
    return jax.grad(partial(functional.loss, config=config, padded=False), has_aux=True), (weights, batch)


def without(operation: str) -> AbstractContextManager[Any]:
    """What is traced within leaves this operation to XLA."""
    bind = route.bind

    def choosy(plain: Any, kernel: Any, *args: Any, **rules: Any) -> Any:
        return plain(*args) if plain.func.__name__ == operation else bind(plain, kernel, *args, **rules)

    jax.clear_caches()
    return mock.patch.object(route, "bind", choosy)


def compile_without(operation: str, function: Callable[..., Any], arguments: Any) -> Callable[..., Any]:
    with without(operation):
        compiled = jax.jit(function, compiler_options=compiler.options()).lower(*arguments).compile()
    return lambda: jax.block_until_ready(compiled(*arguments))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("programs", nargs="+", choices=_OPERATIONS)
    parser.add_argument("--turns", type=int, default=5)
    args = parser.parse_args()
    for name in args.programs:
        function, arguments = program(name)
        field = {operation: compile_without(operation, function, arguments) for operation in ("", *_OPERATIONS[name])}
        seconds = {key: median for key, (median, _) in interleaved(field, lambda turn: (), args.turns).items()}
        rows = [[key or "nothing", value, 100 * (1 - seconds[""] / value)] for key, value in seconds.items()]
        print(format_table([f"{name}, without", "seconds", "its kernel saves (%)"], rows, decimals=2), flush=True)


if __name__ == "__main__":
    main()
