"""Any checkpoint to `Weights`. The form is told from the content, not the name."""

import dataclasses
import os
import re
import warnings
from pathlib import Path
from typing import Any

from eloftr_jax.errors import InputError, InputWarning
from eloftr_jax.heads.config import ModelConfig
from eloftr_jax.io.copies import local_file
from eloftr_jax.io.files import PathLike, children, read_bytes
from eloftr_jax.io.locations import locate
from eloftr_jax.model.functional import Weights
from eloftr_jax.weights import huggingface, native, orbax
from eloftr_jax.weights.fusion import fuse
from eloftr_jax.weights.layout import Tensors
from eloftr_jax.weights.reference import from_reference
from eloftr_jax.weights.torch_file import read_torch

BUNDLED = Path(__file__).with_name("bundled.safetensors")

# Settings that belong to a checkpoint but are not stored in it.
PRESETS: dict[str, dict[str, Any]] = {
    "matchanything": {
        "threshold": 0.1,
        "position_size": 832,
        "stretch_positions": False,
        "mutual": False,
        "align": False,
    }
}


def load_weights(
    source: PathLike | None = None,
    *,
    fused: bool = True,
    preset: str | None = None,
    align: bool | None = None,
    consensus: bool = True,
    polish: bool = True,
) -> Weights:
    """`source` is a file, a folder or a Hugging Face hub id; None or "bundled" is the bundled weights.

    With `fused=False` the weights keep the form that they were stored in. `align` overrides their config's.
    `consensus=False` and `polish=False` leave out those stages, if they have them. Polish needs consensus.
    """
    if preset is not None and preset not in PRESETS:
        raise InputError(f"unknown preset {preset}; choose from {', '.join(PRESETS)}")
    path = BUNDLED if source in (None, "bundled") else locate(os.path.expanduser(str(source)))
    if isinstance(source, str) and _looks_like_hub_id(source):
        path = huggingface.download(source)
        preset = preset or _preset_named(source)
    file = _file_in(path) if path.is_dir() else path
    weights = orbax.from_orbax(file) if file.is_dir() else _read_file(file)
    if preset is None and not file.is_dir() and not native.is_native(file):
        preset = _preset_named(f"{path.name} {file.name}")
        if preset is None and (near := _preset_named(file.parent.name)):
            warnings.warn(f"{file}: if this is {near}'s checkpoint, pass --preset {near}", InputWarning, stacklevel=2)
    changes = (PRESETS[preset] if preset else {}) | ({} if align is None else {"align": align})
    weights = Weights(dataclasses.replace(weights.config, **changes), weights.variables)
    weights = weights if polish and consensus else without_stage(weights, "polish")
    weights = weights if consensus else without_stage(weights, "consensus")
    return fuse(weights) if fused else weights


def without_stage(weights: Weights, stage: str) -> Weights:
    keys = (stage, "exchanges") if stage == "consensus" else (stage,)
    off = {key: getattr(ModelConfig(), key) for key in keys}
    params = {name: part for name, part in weights.variables["params"].items() if name != stage}
    return Weights(dataclasses.replace(weights.config, **off), weights.variables | {"params": params})


def _looks_like_hub_id(name: str) -> bool:
    """A mistyped path must not become a network call, so anything that might be one is taken as one."""
    return bool(re.fullmatch(r"\w[\w-]*/\w[\w-]*(\.\d[\w-]*)*", name)) and not os.path.exists(name.partition("/")[0])


def _preset_named(text: str) -> str | None:
    return next((name for name in PRESETS if name in re.sub(r"[-_ ]", "", text.lower())), None)


def _file_in(folder: Path) -> Path:
    """The weights file, or the folder of a training run's step."""
    if step := orbax.find_step(folder):
        return step
    files = {path.name: path for path in children(folder) if not path.name.startswith(".")}
    usual = [name for name in ("weights.safetensors", *huggingface.WEIGHT_FILES) if name in files]
    others = [name for name in files if name.endswith(".safetensors")]
    if not usual and len(others) > 1:
        raise InputError(f"{folder}: holds several checkpoints; pass one of them: {', '.join(others)}")
    if not usual and not others:
        raise InputError(f"{folder}: neither a training run with a checkpoint nor a folder with a safetensors file")
    return files[(usual or others)[0]]


def _read_file(path: Path) -> Weights:
    head = read_bytes(path, 512)
    tensors: Tensors
    if head[8:9] == b"{" and head[5:8] == bytes(3):
        tensors, metadata = native.read_safetensors(path)
        if native.METADATA_KEY in metadata:
            return native.from_native(tensors, metadata[native.METADATA_KEY], str(path))
    elif head.startswith((b"PK", b"\x80")):
        tensors = read_torch(local_file(path))
    elif head.startswith(b"version https://git-lfs"):
        raise InputError(f"{path}: a Git LFS pointer, not the weights; run `git lfs pull`")
    elif re.search(rb"<!doctype html|<html|<head|<body", head, re.IGNORECASE):
        raise InputError(f"{path}: an HTML page, not the weights; download the file itself in a browser")
    else:
        raise InputError(f"{path}: not a checkpoint: neither a PyTorch file nor safetensors")
    if huggingface.is_huggingface(tensors):
        return huggingface.from_huggingface(tensors, path)
    return from_reference(tensors, str(path))
