"""The parameters of consensus and polish: their shapes, listed since tracing takes seconds, and random ones."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from flax import traverse_util
from jaxtyping import PRNGKeyArray

from eloftr_jax.projects.bundled.config import ModelConfig
from eloftr_jax.projects.bundled.dense import polish
from eloftr_jax.projects.bundled.dense.consensus import WIDTH

# These layers start all but silent, so that an untrained stage changes little.
_QUIET = "dials", "verdict", "update", "answer"


def random_parameters(key: PRNGKeyArray, config: ModelConfig) -> dict[str, Any]:
    """Of the stages that `config` has. They are cut from one draw, since each draw is compiled apart."""
    shapes, found, start = parameter_shapes(config), {}, 0
    noise = jax.random.normal(key, (sum(map(math.prod, shapes.values())),))
    for name, shape in shapes.items():
        _, *path = name.split("/")
        part, start = noise[start : start + math.prod(shape)].reshape(shape), start + math.prod(shape)
        # Kaiming's for a convolution, and else LeCun's.
        variance = 2 / (9 * shape[-1]) if len(shape) == 4 else 1 / shape[0]
        deviation = 0.01 if path[-2] in _QUIET else variance**0.5
        found[tuple(path)] = jnp.zeros(shape) if path[-1] == "bias" else deviation * part
    return traverse_util.unflatten_dict(found)


def parameter_shapes(config: ModelConfig) -> dict[str, tuple[int, ...]]:
    return dict(_consensus_shapes(config)) | dict(_polish_shapes(config))


def _consensus_shapes(config: ModelConfig) -> Iterator[tuple[str, tuple[int, ...]]]:
    verdict = 2 * WIDTH, 3 if config.exchanges else 2
    of_round = {"dials": (WIDTH, 5), "cues": (9, WIDTH), "conv": (3, 3, WIDTH, WIDTH), "verdict": verdict}
    of_exchange = {"cues": (WIDTH + 8, 2 * WIDTH), "update": (2 * WIDTH, 1 + WIDTH)}
    of_look = of_exchange | {"dials": (WIDTH, 3), "cues": (WIDTH + 6, 2 * WIDTH)}
    kernels = {f"round{i}/{name}": shape for i in range(len(config.consensus)) for name, shape in of_round.items()}
    kernels |= {f"exchange{i}/{name}": shape for i in config.exchanges for name, shape in of_exchange.items()}
    kernels |= {f"look{i}/{name}": shape for i in config.exchanges for name, shape in of_look.items()}
    for name, shape in (kernels | {"cues": (8, WIDTH)} if kernels else {}).items():
        yield f"params/consensus/{name}/kernel", shape
        yield f"params/consensus/{name}/bias", shape[-1:]


def _polish_shapes(config: ModelConfig) -> Iterator[tuple[str, tuple[int, ...]]]:
    """Only its 3x3 convolutions have a bias."""
    c, low, proposals = polish.WIDTH, polish.LOW_WIDTH, polish.PROPOSALS
    matrices = {
        "steps": (6 * proposals, c),
        "context": (c, c),
        "skip": (c, c),
        "up": (low, c),
        "answer": (c, 3 + proposals),
    }
    convs = {"first": (c, c), "down": (c, low), "low0": (low, low), "low1": (low, low), "last": (c, c)}
    of_round = matrices | {name: (3, 3, *shape) for name, shape in convs.items()}
    kernels = {f"round{i}/{name}": shape for i in range(config.polish) for name, shape in of_round.items()}
    shared: dict[str, tuple[int, ...]] = {"cues": (2, c)}
    for stride, inputs, width in ((2, 1, c // 2), (4, c // 2, c)):
        shared[f"encoder/down{stride}"] = 3, 3, inputs, width
        shared[f"encoder/conv{stride}"] = 3, 3, width, width
        shared[f"encoder/planes{stride}"] = width, width // 2
    for name, shape in (kernels | shared if kernels else {}).items():
        yield f"params/polish/{name}/kernel", shape
        if len(shape) == 4:
            yield f"params/polish/{name}/bias", shape[-1:]
