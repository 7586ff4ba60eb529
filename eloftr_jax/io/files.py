"""Reading and writing files so that failures name the file and leave nothing half-written."""

import codecs
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from eloftr_jax.errors import InputError

PathLike = str | os.PathLike[str]


def read_bytes(path: PathLike, limit: int = -1) -> bytes:
    """The file's first `limit` bytes, or all. An empty file is an error."""
    try:
        with open(path, "rb") as file:
            data = file.read(limit)
    except OSError as error:
        raise InputError(f"{path}: {reason(error)}") from None
    except ValueError:
        raise InputError(f"{path}: this system cannot spell that name; try a UTF-8 locale") from None
    if not data:
        raise InputError(f"{path}: the file is empty")
    return data


def read_text(path: PathLike) -> str:
    """UTF-8, or whichever Unicode encoding a byte-order mark announces, with plain line ends."""
    data = read_bytes(path)
    marks = {"utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)}
    encoding = next((name for name, mark in marks.items() if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not UTF-8 text; save the file as UTF-8") from None
    if "\0" in text:
        raise InputError(f"{path}: not UTF-8 text; save the file as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def require_files(paths: Iterable[Path]) -> None:
    """Fails before long work starts, rather than in the middle of it."""
    if missing := [path for path in dict.fromkeys(paths) if not path.is_file()]:
        more = f" ({len(missing) - 1} more are missing too)" if len(missing) > 1 else ""
        raise InputError(f"{missing[0]}: no such file{more}")


def require_new_folder(path: PathLike) -> None:
    if Path(path).is_file() or any(Path(path).glob("*")):
        raise InputError(f"{path}: already exists; choose another folder or delete this one")


def reason(error: OSError) -> str:
    text = error.strerror or str(error)
    return text[:1].lower() + text[1:]


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yields a scratch name for a file or new folder, which becomes `path` if the block succeeds."""
    path = Path(path)
    scratch = path.parent / f".{secrets.token_hex(4)}.partial{path.suffix}"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        if scratch.is_file():
            with open(scratch, "rb+") as file:
                os.fsync(file.fileno())
        os.replace(scratch, path)
    except OSError as error:
        raise InputError(f"{path}: cannot write: {reason(error)}") from None
    finally:
        if os.path.isdir(scratch):
            shutil.rmtree(scratch)
        elif os.path.exists(scratch):
            scratch.unlink()


def write_bytes(path: PathLike, data: bytes) -> None:
    with atomic(path) as scratch:
        scratch.write_bytes(data)


def write_text(path: PathLike, text: str) -> None:
    write_bytes(path, text.encode())
