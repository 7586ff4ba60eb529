"""Every tensor of a network: our name, its shape, and its name in the authors' PyTorch code."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np
from flax import traverse_util

from eloftr_jax.errors import InputError
from eloftr_jax.model.backbone import STRIDES
from eloftr_jax.model.calls import init
from eloftr_jax.model.config import Ablation, NetworkConfig
from eloftr_jax.model.weights import Weights
from eloftr_jax.ops.target import compiling_for

Tensors = dict[str, np.ndarray]


class Entry(NamedTuple):
    name: str
    shape: tuple[int, ...]
    torch_name: str
    torch_shape: tuple[int, ...]


def layout(config: NetworkConfig, backbone_fused: bool | None = None) -> list[Entry]:
    """`backbone_fused` is for the authors' inference form, which keeps the fine fusion's batch norm."""
    backbone = _backbone(config, config.fused if backbone_fused is None else backbone_fused)
    return [*backbone, *_transformer(config), *_fine(config)]


def tensor_shapes(config: NetworkConfig) -> dict[str, tuple[int, ...]]:
    """Ablations and parts of a user's have no PyTorch names, so their network is traced, which takes a second."""
    if config.ablation == Ablation() and not config.has_own_parts:
        return {entry.name: entry.shape for entry in layout(config)} | config.usual_head_shapes()
    with compiling_for("any"):  # So that loading starts no device.
        variables = jax.eval_shape(lambda: init(jax.random.key(0), config)).variables
    return {name: x.shape for name, x in traverse_util.flatten_dict(variables, sep="/").items()}


def flatten(weights: Weights) -> Tensors:
    return {name: np.asarray(x) for name, x in traverse_util.flatten_dict(weights.variables, sep="/").items()}


def unflatten(config: NetworkConfig, tensors: Tensors) -> Weights:
    return Weights(config, traverse_util.unflatten_dict(tensors, sep="/"))


def zero_weights(config: NetworkConfig) -> Weights:
    """The right structure to restore into."""
    return unflatten(config, {name: np.zeros(shape, np.float32) for name, shape in tensor_shapes(config).items()})


def check_tensors(tensors: Tensors, shapes: Mapping[str, tuple[int, ...]], source: str) -> None:
    for cause, names in (("missing", shapes.keys() - tensors.keys()), ("unexpected", tensors.keys() - shapes.keys())):
        if names:
            more = f" and {len(names) - 3} more" if len(names) > 3 else ""
            raise InputError(f"{source}: {cause} tensor {', '.join(sorted(names)[:3])}{more}")
    for name, shape in shapes.items():
        if tensors[name].shape != shape:
            raise InputError(f"{source}: tensor {name} has shape {tensors[name].shape}, expected {shape}")
        if tensors[name].dtype.kind != "f" or not np.isfinite(tensors[name]).all():
            raise InputError(f"{source}: tensor {name} holds something other than finite floats")
        if name.endswith("var") and tensors[name].min() < 0:
            raise InputError(f"{source}: tensor {name} holds a negative variance")


def _conv(name: str, torch_name: str, side: int, inputs: int, outputs: int) -> Entry:
    shape = (inputs, outputs) if side == 1 else (side, side, inputs, outputs)
    return Entry(f"params/{name}/kernel", shape, f"{torch_name}.weight", (outputs, inputs, side, side))


def _vector(name: str, torch_name: str, width: int) -> Entry:
    return Entry(name, (width,), torch_name, (width,))


def _norm(name: str, torch_name: str, width: int, statistics: bool = True) -> Iterator[Entry]:
    yield _vector(f"params/{name}/scale", f"{torch_name}.weight", width)
    yield _vector(f"params/{name}/bias", f"{torch_name}.bias", width)
    if statistics:
        yield _vector(f"batch_stats/{name}/mean", f"{torch_name}.running_mean", width)
        yield _vector(f"batch_stats/{name}/var", f"{torch_name}.running_var", width)


def _backbone(config: NetworkConfig, fused: bool) -> Iterator[Entry]:
    inputs: int = config.channels
    for stage, (width, blocks) in enumerate(zip(config.widths, config.blocks, strict=True)):
        for index in range(blocks):
            ours = f"backbone/stage{stage}_block{index}"
            theirs = "backbone.layer0" if (stage, blocks) == (0, 1) else f"backbone.layer{stage}.{index}"
            if fused:
                yield _conv(f"{ours}/conv", f"{theirs}.rbr_reparam", 3, inputs, width)
                yield _vector(f"params/{ours}/conv/bias", f"{theirs}.rbr_reparam.bias", width)
            else:
                for branch, torch_branch, side in (("conv", "rbr_dense", 3), ("point", "rbr_1x1", 1)):
                    yield _conv(f"{ours}/{branch}", f"{theirs}.{torch_branch}.conv", side, inputs, width)
                    yield from _norm(f"{ours}/{branch}_norm", f"{theirs}.{torch_branch}.bn", width)
                if inputs == width and (index > 0 or STRIDES[stage] == 1):
                    yield from _norm(f"{ours}/skip_norm", f"{theirs}.rbr_identity", width)
            inputs = width


def _transformer(config: NetworkConfig) -> Iterator[Entry]:
    c, side = config.widths[-1], config.aggregation
    for index in range(2 * config.layers):
        ours, theirs = f"transformer/{'cross' if index % 2 else 'self'}{index // 2}", f"loftr_coarse.layers.{index}"
        yield Entry(f"params/{ours}/aggregate", (side, side, 1, c), f"{theirs}.aggregate.weight", (c, 1, side, side))
        for name, torch_name in (("query", "q_proj"), ("key", "k_proj"), ("value", "v_proj"), ("merge", "merge")):
            yield Entry(f"params/{ours}/{name}/kernel", (c, c), f"{theirs}.{torch_name}.weight", (c, c))
        yield Entry(f"params/{ours}/expand", (2 * c, 2 * c), f"{theirs}.mlp.0.weight", (2 * c, 2 * c))
        yield Entry(f"params/{ours}/contract/kernel", (2 * c, c), f"{theirs}.mlp.2.weight", (c, 2 * c))
        yield from _norm(f"{ours}/token_norm", f"{theirs}.norm1", c, statistics=False)
        yield from _norm(f"{ours}/output_norm", f"{theirs}.norm2", c, statistics=False)


def _fine(config: NetworkConfig) -> Iterator[Entry]:
    if config.fine_context:
        yield _conv("fine/coarse", "fine_preprocess.layer3_outconv", 1, config.widths[3], config.fine_widths[0])
    for stage, level in (("quarter", 2), ("half", 1)):
        ours, theirs = f"fine/{stage}", f"fine_preprocess.layer{level}_outconv"
        width, outputs = config.fine_widths[2 - level : 4 - level]
        yield _conv(f"{ours}/lateral", theirs, 1, config.widths[level], width)
        yield _conv(f"{ours}/conv", f"{theirs}2.0", 3, width, width)
        if config.fused:
            yield _vector(f"params/{ours}/conv/bias", f"{theirs}2.1.bias", width)
        else:
            yield from _norm(f"{ours}/conv_norm", f"{theirs}2.1", width)
        yield _conv(f"{ours}/output", f"{theirs}2.3", 3, width, outputs)
