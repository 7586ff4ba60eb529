"""The rule for every command: a file is replaced only if it is that command's own earlier output.

That is told by its content, since a name or a link can lead anywhere.
"""

import json
import os
from collections.abc import Callable, Iterable
from pathlib import Path

from eloftr_jax.errors import InputError
from eloftr_jax.io.files import PathLike, read_bytes
from eloftr_jax.io.locations import is_url

# Whether an existing file is one that this output may replace.
Own = Callable[[Path], bool]


def check_outputs(
    outputs: Iterable[tuple[Path | None, Own]], inputs: Iterable[PathLike | None] = (), overwrite: bool = False
) -> None:
    """Call before any work. `overwrite` allows other files to be replaced, but never an input."""
    read = {_identity(path) for path in set(inputs) if path}
    written = set()
    for path, own in outputs:
        if path is None:
            continue
        if (identity := _identity(path)) in read:
            raise InputError(f"{path}: this output would overwrite an input")
        if identity in written:
            raise InputError(f"{path}: two outputs would be written there")
        written.add(identity)
        if is_url(path):
            taken = path.is_file()
        elif blocker := next((x for x in path.parents if x.exists() and not x.is_dir()), None):
            raise InputError(f"{path}: cannot write, since {blocker} is not a folder")
        elif (taken := path.exists()) and not path.is_file():
            raise InputError(f"{path}: cannot write, since it is {'a folder' if path.is_dir() else 'not a file'}")
        if taken and not overwrite and not is_own(own, path):
            raise InputError(
                f"{path}: exists, and this job did not write it; choose another name, or pass --overwrite to replace it"
            )


def json_with(*keys: str) -> Own:
    """For a JSON object of ours, which has a version and these keys."""
    return lambda path: {"version", *keys} <= json.loads(read_bytes(path)).keys()


def _identity(path: PathLike) -> object:
    """The same for all names of one file: links, and other spellings on a file system that ignores case."""
    if is_url(path):
        return os.fspath(path)
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def is_own(own: Own, path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return not file.read(1) or own(path)  # `mktemp` leaves an empty one.
    except Exception:  # A reader can fail in any way on another tool's file.
        return False
