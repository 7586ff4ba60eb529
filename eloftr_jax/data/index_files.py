"""The index files of MegaDepth and ScanNet: .npz archives, or pickles under that name, read as data."""

import io
import tokenize
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from eloftr_jax.errors import InputError
from eloftr_jax.io import pickles
from eloftr_jax.io.files import read_bytes
from eloftr_jax.io.tables import read_table

DAMAGE = (*pickles.DAMAGE, zipfile.BadZipFile, zlib.error, OSError, RuntimeError, SyntaxError, tokenize.TokenError)


def find_indexes(index: Path, names: Path | None = None) -> list[Path]:
    """`index` is one file or a folder of them. `names` is a text file that picks some of the folder's."""
    if names:
        return [index / f"{row.fields[0].removesuffix('.npz')}.npz" for row in read_table(names).rows]
    found = sorted(path for path in index.glob("*.npz") if path.name != "intrinsics.npz") if index.is_dir() else [index]
    if not found:
        raise InputError(f"{index}: no .npz index files in this folder")
    return found


def read_index(path: Path, required: tuple[str, ...] = ()) -> dict[str, Any]:
    """Arrays of objects come back as lists, whose items `pickles.as_numpy` can finish."""
    data = read_bytes(path)
    try:
        if data.startswith(b"PK"):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                index = {name.removesuffix(".npy"): _read_npy(archive.read(name)) for name in archive.namelist()}
        else:
            index = {key: pickles.as_numpy(value) for key, value in pickles.parse(io.BytesIO(data)).items()}
    except DAMAGE as error:
        raise InputError(f"{path}: not a whole index file ({error})") from None
    if missing := [key for key in required if key not in index]:
        raise InputError(f"{path}: the index has no {', '.join(missing)}")
    return index


def _read_npy(data: bytes) -> Any:
    file, formats = io.BytesIO(data), np.lib.format
    read_header = formats.read_array_header_1_0 if formats.read_magic(file) == (1, 0) else formats.read_array_header_2_0
    shape, fortran, dtype = read_header(file)
    if dtype.hasobject:
        return pickles.as_numpy(pickles.parse(file))
    return np.frombuffer(file.read(), dtype).reshape(shape, order="F" if fortran else "C")
