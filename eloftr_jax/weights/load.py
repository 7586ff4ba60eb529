"""Any checkpoint to `Weights`. The form is told from the content, not the name."""

import dataclasses
import os
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from eloftr_jax.errors import InputError, InputWarning
from eloftr_jax.io.copies import local_file
from eloftr_jax.io.files import PathLike, children, read_bytes
from eloftr_jax.io.locations import locate
from eloftr_jax.model.config import NetworkConfig
from eloftr_jax.model.weights import Weights
from eloftr_jax.weights import huggingface, native, orbax
from eloftr_jax.weights.layout import Tensors
from eloftr_jax.weights.reference import from_reference
from eloftr_jax.weights.torch_file import read_torch

# Weights from a state dict, its file and the preset that was asked for; or None, if it is of another network.
Reader = Callable[[Tensors, Path, str | None], Weights | None]

# Settings that belong to a checkpoint but are not stored in it.
PRESETS: dict[str, dict[str, Any]] = {
    "matchanything": {"threshold": 0.1, "position_size": 832, "stretch_positions": False, "mutual": False}
}


def read_weights(
    source: PathLike,
    kind: type[NetworkConfig],
    preset: str | None = None,
    readers: Sequence[Reader] = (),
    presets: Mapping[str, dict[str, Any]] = PRESETS,
) -> Weights:
    """`source` is a file, a folder or a hub id. The config is of this `kind`. `readers` know other networks."""
    path = locate(os.path.expanduser(str(source)))
    if isinstance(source, str) and _looks_like_hub_id(source):
        path = huggingface.download(source)
    file = _file_in(path) if path.is_dir() else path
    found = orbax.from_orbax(file, kind) if file.is_dir() else _read_file(file, kind)
    if not isinstance(found, Weights):
        # The hub's cache keeps a repository in models--OWNER--NAME/snapshots/SHA.
        cached = [folder.name for folder in file.absolute().parents if folder.name.startswith("models--")]
        name = " ".join([*cached, path.name, file.name] + [str(source)] * _looks_like_hub_id(str(source)))
        for reader in readers:
            if weights := reader(found, file, preset):
                return with_config(weights, kind)
        hub = huggingface.is_huggingface(found)
        found = huggingface.from_huggingface(found, file) if hub else from_reference(found, str(file))
        preset = preset or _preset_named(name)
        if preset is None and (near := _preset_named(file.parent.name)):
            warnings.warn(f"{file}: if this is {near}'s checkpoint, pass --preset {near}", InputWarning, stacklevel=2)
    if preset is not None and preset not in PRESETS:
        raise InputError(f"{source}: unknown preset {preset} for this checkpoint; choose from {', '.join(PRESETS)}")
    return with_config(found, kind, **(presets[preset] if preset else {}))


def with_config(weights: Weights, kind: type[NetworkConfig], **changes: Any) -> Weights:
    """With a config of this `kind`, which extends theirs."""
    values = {field.name: getattr(weights.config, field.name) for field in dataclasses.fields(weights.config)}
    return Weights(kind(**values | changes), weights.variables)


def _preset_named(text: str) -> str | None:
    return next((name for name in PRESETS if name in re.sub(r"[-_ ]", "", text.lower())), None)


def _looks_like_hub_id(name: str) -> bool:
    """A mistyped path must not become a network call, so anything that might be one is taken as one."""
    return bool(re.fullmatch(r"\w[\w-]*/\w[\w-]*(\.\d[\w-]*)*", name)) and not os.path.exists(name.partition("/")[0])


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


def _read_file(path: Path, kind: type[NetworkConfig]) -> Weights | Tensors:
    """Only our own format says what its tensors are."""
    head = read_bytes(path, 512)
    tensors: Tensors
    if head[8:9] == b"{" and head[5:8] == bytes(3):
        tensors, metadata = native.read_safetensors(path)
        if native.METADATA_KEY in metadata:
            return native.from_native(tensors, metadata[native.METADATA_KEY], str(path), kind)
    elif head.startswith((b"PK", b"\x80")):
        tensors = read_torch(local_file(path))
    elif head.startswith(b"version https://git-lfs"):
        raise InputError(f"{path}: a Git LFS pointer, not the weights; run `git lfs pull`")
    elif re.findall(rb"<!doctype html|<html|<head|<body", head, re.IGNORECASE):
        raise InputError(f"{path}: an HTML page, not the weights; download the file itself in a browser")
    else:
        raise InputError(f"{path}: not a checkpoint: neither a PyTorch file nor safetensors")
    return tensors
