"""Depth maps: reading the data sets' files, and their lossless form in a prepared record."""

import io

import cv2
import numpy as np
from jaxtyping import Float

from eloftr_jax.errors import InputError
from eloftr_jax.io.files import PathLike, read_bytes

Depth = Float[np.ndarray, "h w"]


def read_depth(path: PathLike) -> Depth:
    """From HDF5 (dataset "depth"), or from a 16-bit PNG in millimetres. 0 means unknown."""
    return _decode(read_bytes(path), str(path))


def pack_depth(path: PathLike) -> bytes:
    """A PNG stays as it is. Floats become the four channels of one: unlike HDF5, threads decode that in parallel."""
    data = read_bytes(path)
    depth = _decode(data, str(path))
    if data.startswith(b"\x89PNG"):
        return data
    return encode_depth(depth)


def encode_depth(depth: Depth) -> bytes:
    return cv2.imencode(".png", np.ascontiguousarray(depth, "<f4")[..., None].view(np.uint8))[1].tobytes()


def unpack_depth(data: bytes) -> Depth:
    pixels = np.asarray(cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED))
    return pixels.view("<f4")[..., 0] if pixels.ndim == 3 else _from_millimetres(pixels)


def _from_millimetres(pixels: np.ndarray) -> Depth:
    # Some sensors mark a failed reading with the largest value.
    return np.where(pixels == 65535, 0, pixels).astype(np.float32) / 1000


def _decode(data: bytes, name: str) -> Depth:
    if data.startswith(b"\x89PNG"):
        pixels = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED)
        if pixels is None or pixels.dtype != np.uint16 or pixels.ndim != 2:
            raise InputError(f"{name}: not a whole 16-bit grey PNG of depths in millimetres")
        return _from_millimetres(pixels)
    import h5py

    try:
        with h5py.File(io.BytesIO(data)) as file:
            depth = np.asarray(file["depth"], np.float32)
    except (OSError, KeyError, ValueError, TypeError):
        raise InputError(f"{name}: not a 16-bit PNG, nor a whole HDF5 file with a dataset named depth") from None
    if depth.ndim != 2:
        raise InputError(f"{name}: its depth has shape {depth.shape}, not (height, width)")
    return depth
