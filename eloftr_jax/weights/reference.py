"""To and from the state dicts of the authors' PyTorch code."""

import dataclasses
import re
import warnings
from collections import Counter
from collections.abc import Callable

import numpy as np

from eloftr_jax.errors import InputError, InputWarning
from eloftr_jax.model.config import NetworkConfig
from eloftr_jax.model.layers import NORM_EPSILON
from eloftr_jax.model.parts import SLOTS
from eloftr_jax.model.weights import Weights
from eloftr_jax.weights.fusion import fuse_tensors
from eloftr_jax.weights.layout import Tensors, check_tensors, flatten, layout, unflatten

_ROOTS = ("backbone.", "loftr_coarse.", "loftr_fine.", "fine_preprocess.")
# Where training scripts put the weights.
_WRAPPERS = ("state_dict", "model_state_dict", "model", "weights", "matcher", "net")
_COUNTER = "num_batches_tracked"
# Counters and, in early releases, position tables are saved too, but hold nothing learned.
_UNLEARNED = (_COUNTER, "pos_enc.sin", "pos_enc.cos")


def network_in(tensors: Tensors, roots: tuple[str, ...], source: str) -> Tensors:
    """Its tensors, without what wrappers put before their names, such as "matcher.", "module." or "ema."."""
    tensors = {re.sub(r"(?<![^.])(_orig_mod|module)\.", "", name): x for name, x in tensors.items()}
    starts = re.compile(rf"((?:.*?\.)??)(?:{'|'.join(map(re.escape, roots))})")
    prefixes = {name: found[1] for name in tensors if (found := starts.match(name))}
    # The last part is ours alone, where another network may have a backbone too.
    counts = Counter(prefixes.values())
    whole = [prefix for prefix in counts if any(name.startswith(prefix + roots[-1]) for name in tensors)]
    usual = [prefix for key in ("", *_WRAPPERS) for prefix in whole if prefix.partition(".")[0] == key]
    if len(whole) > 1 and (not usual or [x.partition(".")[0] for x in whole].count(usual[0].partition(".")[0]) > 1):
        raise InputError(f"{source}: holds several networks, under {' and '.join(whole)}; save one of them alone")
    if not counts:
        return tensors
    prefix = (usual or whole or [counts.most_common(1)[0][0]])[0]
    left = [name for name in tensors if prefixes.get(name) != prefix and not name.endswith(_UNLEARNED)]
    if left and whole:
        message = f"{source}: left out {len(left)} tensors that are not the network's, such as {left[0]}"
        warnings.warn(message, InputWarning, stacklevel=2)
    return {name.removeprefix(prefix): tensors[name] for name in prefixes if prefixes[name] == prefix}


def from_reference(tensors: Tensors, source: str) -> Weights:
    tensors = network_in(tensors, _ROOTS, source)
    if not any(name.startswith(("loftr_coarse.", "fine_preprocess.", "backbone.layer0.")) for name in tensors):
        raise InputError(
            f"{source}: not an Efficient LoFTR checkpoint; its first tensor is {next(iter(tensors), None)}"
        )
    return from_torch_tensors(tensors, NetworkConfig(), source)


def from_torch_tensors(
    tensors: Tensors, config: NetworkConfig, source: str, rename: Callable[[str], str] = str
) -> Weights:
    """`rename` takes the authors' names to those in `tensors`."""
    tensors = {name: x for name, x in tensors.items() if not name.endswith(_UNLEARNED)}
    fused = 4 * sum("rbr_reparam" in name for name in tensors) > sum(config.blocks)
    entries = layout(config, backbone_fused=fused)
    check_tensors(tensors, {rename(entry.torch_name): entry.torch_shape for entry in entries}, source)
    ours = {}
    for entry in entries:
        x = tensors[rename(entry.torch_name)]
        ours[entry.name] = np.ascontiguousarray(x.transpose(2, 3, 1, 0) if x.ndim == 4 else x.T).reshape(entry.shape)
    return unflatten(dataclasses.replace(config, fused=fused), fuse_tensors(ours) if fused else ours)


def to_reference(weights: Weights, source: str) -> Tensors:
    """Always the training form, which is what a newly built PyTorch model expects."""
    check_expressible(
        weights.config, ("widths", "blocks", "layers", "heads", "fine_widths"), "the authors' code", source
    )
    return to_torch_tensors(weights)


def check_expressible(config: NetworkConfig, fields: tuple[str, ...], target: str, source: str) -> None:
    """Refuses weights that would load there but not work, as well as those that would not load."""
    always = ("contrast_norm", "aggregation", "unit_descriptors", "window_shift", "pixel_temperature")
    for name in (*fields, *always, "fine_context", "channels", "off_centre_subpixel", "ablation", *SLOTS):
        ours, theirs = getattr(config, name), getattr(NetworkConfig(), name)
        if ours != theirs:
            raise InputError(f"{source}: model.{name} is {ours}, but {target} has it fixed at {theirs}")
    if more := {name.split("/")[1] for name in config.usual_head_shapes()}:
        raise InputError(f"{source}: {target} has no place for the tensors of model.{' and model.'.join(sorted(more))}")


def to_torch_tensors(weights: Weights) -> Tensors:
    ours, theirs = flatten(weights), {}
    for entry in layout(dataclasses.replace(weights.config, fused=False)):
        x = ours[entry.name] if entry.name in ours else _neutral(entry.name, entry.shape, ours)
        x = x.transpose(3, 2, 0, 1) if x.ndim == 4 else x.T
        theirs[entry.torch_name] = np.ascontiguousarray(x, np.float32).reshape(entry.torch_shape)
        if entry.name.endswith("/var"):
            theirs[entry.torch_name.replace("running_var", _COUNTER)] = np.zeros((), np.int64)
    return theirs


def _neutral(name: str, shape: tuple[int, ...], fused: Tensors) -> np.ndarray:
    """What fusion removed: the 3x3's norm only adds the bias, and the other branches add nothing."""
    if name.endswith("conv_norm/bias"):
        return fused[name.replace("conv_norm", "conv")]
    return np.full(shape, 1 - NORM_EPSILON if name.endswith("/var") else float(name.endswith("conv_norm/scale")))
