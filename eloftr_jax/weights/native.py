"""Our weights file: safetensors, with a version and the model's config in its metadata."""

import json

import ml_dtypes  # noqa: F401  Teaches NumPy, and so safetensors, bfloat16.
import numpy as np
import safetensors
import safetensors.numpy

from eloftr_jax.errors import InputError, check_version
from eloftr_jax.io.copies import local_file
from eloftr_jax.io.files import PathLike, write_bytes
from eloftr_jax.io.locations import locate
from eloftr_jax.io.settings import from_dict, to_dict
from eloftr_jax.model.config import NetworkConfig
from eloftr_jax.model.weights import Weights
from eloftr_jax.weights.layout import Tensors, check_tensors, flatten, tensor_shapes, unflatten

# Tensors are float32 in version 1, and may be float16 from version 2.
VERSION = 2
# One key holds everything: safetensors writes several in random order, and equal weights should give equal files.
METADATA_KEY = "eloftr_jax"


def save_weights(weights: Weights, path: PathLike, *, half: bool = False) -> None:
    """Writes one safetensors file, with the config.

    `half` rounds to float16, for half the size. Loading gives float32 either way.
    """
    tensors, dtype = flatten(weights), np.float16 if half else np.float32
    if half and (large := [name for name, x in tensors.items() if np.abs(x).max() > np.finfo(dtype).max]):
        raise InputError(f"{path}: tensor {large[0]} is too large for half precision")
    tensors = {name: np.asarray(x, dtype, order="C") for name, x in tensors.items()}
    header = json.dumps({"version": VERSION, "config": to_dict(weights.config)})
    write_bytes(path, safetensors.numpy.save(tensors, {METADATA_KEY: header}))


def read_safetensors(path: PathLike) -> tuple[Tensors, dict[str, str]]:
    """The tensors of any safetensors file, with floats as float32, and its metadata."""
    try:
        with safetensors.safe_open(local_file(locate(path)), "numpy") as file:
            names, metadata = file.keys(), file.metadata() or {}
            return {name: as_float32(file.get_tensor(name)) for name in names}, metadata
    except (safetensors.SafetensorError, OSError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: a truncated or damaged safetensors file; download it again ({error})") from None


def as_float32(x: np.ndarray) -> np.ndarray:
    return x if x.dtype.kind in "biu" else x.astype(np.float32, copy=False)


def from_native(tensors: Tensors, header: str, source: str, kind: type[NetworkConfig]) -> Weights:
    try:
        fields = json.loads(header)
        version, values = fields["version"], fields["config"]
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{source}: its metadata is damaged") from None
    check_version(version, VERSION, source)
    config = from_dict(kind, values, source)
    shapes = tensor_shapes(config)
    # Earlier writers gave a scalar one axis.
    tensors = {name: x.reshape(()) if shapes.get(name) == () and x.size == 1 else x for name, x in tensors.items()}
    check_tensors(tensors, shapes, source)
    return unflatten(config, tensors)
