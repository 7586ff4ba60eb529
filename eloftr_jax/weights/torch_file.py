"""Reads and writes `torch.save` files without torch, and without running their pickle."""

import io
import math
import pickle
import pickletools
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import ml_dtypes
import numpy as np

from eloftr_jax.errors import InputError
from eloftr_jax.io import pickles
from eloftr_jax.io.files import PathLike, atomic, read_bytes
from eloftr_jax.io.pickles import Call
from eloftr_jax.weights.layout import Tensors
from eloftr_jax.weights.native import as_float32

_DTYPES = {"Float": "<f4", "Half": "<f2", "Double": "<f8", "BFloat16": ml_dtypes.bfloat16, "Long": "<i8"}
_DTYPES |= {"Int": "<i4", "Short": "<i2", "Char": "i1", "Byte": "u1", "Bool": "?"}
_DEEPEST = 5
_LEGACY_MAGIC = 0x1950A86A20F9469CFC6C
_ZIP_DAMAGE = (zipfile.BadZipFile, zlib.error, OSError, RuntimeError, StopIteration)


def read_torch(path: Path) -> Tensors:
    """The state dicts in a checkpoint, with floats as float32. Optimiser state is never read."""
    try:
        if read_bytes(path, 2) != b"PK":
            return _read_legacy(path)
        with zipfile.ZipFile(path) as archive:
            index = next((name for name in archive.namelist() if name.endswith("/data.pkl")), None)
            if index is None:
                raise InputError(f"{path}: a zip archive, but not a PyTorch checkpoint; unpack it first")
            folder, top = index.removesuffix("data.pkl"), pickles.parse(io.BytesIO(archive.read(index)))
            return _state_dict(top, lambda key: archive.read(f"{folder}data/{key}"), path)
    except InputError:
        raise
    except (*_ZIP_DAMAGE, *pickles.DAMAGE) as error:
        raise InputError(f"{path}: a truncated or damaged checkpoint; download it again ({error})") from None


def _read_legacy(path: Path) -> Tensors:
    """Before PyTorch 1.6: five pickles in a row, then each storage's length and bytes."""
    file = io.BytesIO(read_bytes(path))
    if pickles.parse(file) != _LEGACY_MAGIC:
        raise InputError(f"{path}: a pickle, but not a PyTorch checkpoint; nothing in it was run")
    pickles.parse(file), pickles.parse(file)
    references: list[Call] = []
    top, storages = pickles.parse(file, references), {}
    dtypes = {reference.args[2]: _dtype(reference) for reference in references if reference.args[0] == "storage"}
    for key in pickles.parse(file):
        storages[key] = file.read(int.from_bytes(file.read(8), "little") * dtypes[key].itemsize)
    return _state_dict(top, storages.__getitem__, path)


def _state_dict(top: Any, storage: Callable[[str], bytes], path: Path) -> Tensors:
    """The tensors of every state dict in it, named by the keys that lead there."""
    records: dict[str, Call] = {}
    seen: set[int] = set()
    level = {"": top}
    for _ in range(_DEEPEST):
        fresh = {prefix: pickles.as_mapping(x) for prefix, x in level.items() if id(x) not in seen}
        seen, level = seen | set(map(id, level.values())), {}
        for prefix, entries in fresh.items():
            named = {f"{prefix}{key}": value for key, value in (entries or {}).items()}
            tensors = {name: value for name, value in named.items() if _is_tensor(value)}
            # An optimiser's or a callback's few tensors have no dots in their keys.
            records |= tensors if not prefix or any("." in name[len(prefix) :] for name in tensors) else {}
            level |= {
                f"{name}.": value for name, value in named.items() if name not in tensors and id(value) not in seen
            }
        level = dict({id(value): (name, value) for name, value in reversed(level.items())}.values())
    if not records:
        found = f" but a pickled {top.name}, which was not run" if isinstance(top, Call) and not top.items else ""
        raise InputError(f"{path}: holds no state dict{found}; save `model.state_dict()`")
    return {name: _tensor(record, storage) for name, record in records.items()}


def _is_tensor(value: Any) -> bool:
    return isinstance(value, Call) and value.name.startswith("torch._utils._rebuild_")


def _dtype(reference: Call) -> np.dtype:
    return np.dtype(_DTYPES[reference.args[1].name.removeprefix("torch.").removesuffix("Storage")])


def _tensor(record: Call, storage: Callable[[str], bytes]) -> np.ndarray:
    if "parameter" in record.name:
        record = record.args[0]
    reference, offset, shape, strides = record.args[:4]
    dtype, data = _dtype(reference), storage(reference.args[2])
    if math.prod(shape) * dtype.itemsize > len(data):
        raise ValueError("a tensor is larger than its storage")
    # This constructor checks that the strides stay inside the buffer.
    view = np.ndarray(shape, dtype, data, offset * dtype.itemsize, [s * dtype.itemsize for s in strides])
    return as_float32(view)


def write_torch(tensors: Tensors, path: PathLike) -> None:
    """{"state_dict": tensors}, which `torch.load` accepts even with `weights_only`."""

    def plain(value: object) -> bytes:
        return pickletools.optimize(pickle.dumps(value, protocol=2))[2:-1]

    def named(module: str, name: str) -> bytes:
        return pickle.GLOBAL + f"{module}\n{name}\n".encode()

    def group(*parts: bytes) -> bytes:
        return pickle.MARK + b"".join(parts) + pickle.TUPLE

    body = b""
    for key, (name, x) in enumerate(tensors.items()):
        kind = named("torch", "LongStorage" if x.dtype.kind == "i" else "FloatStorage")
        storage = group(plain("storage"), kind, plain(str(key)), plain("cpu"), plain(x.size)) + pickle.BINPERSID
        strides = tuple(math.prod(x.shape[axis + 1 :]) for axis in range(x.ndim))
        hooks = named("collections", "OrderedDict") + pickle.EMPTY_TUPLE + pickle.REDUCE
        arguments = group(storage, plain(0), plain(x.shape), plain(strides), plain(False), hooks)
        body += plain(name) + named("torch._utils", "_rebuild_tensor_v2") + arguments + pickle.REDUCE + pickle.SETITEM
    outer = pickle.EMPTY_DICT + plain("state_dict") + pickle.EMPTY_DICT + body + pickle.SETITEM
    with atomic(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        archive.writestr("archive/data.pkl", pickle.PROTO + b"\x02" + outer + pickle.STOP)
        archive.writestr("archive/byteorder", "little")
        archive.writestr("archive/version", "3\n")
        for key, x in enumerate(tensors.values()):
            archive.writestr(f"archive/data/{key}", x.astype("<i8" if x.dtype.kind == "i" else "<f4").tobytes())
