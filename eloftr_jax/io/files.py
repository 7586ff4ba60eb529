"""Reading and writing files so that failures name the file and leave nothing half-written."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import charset_normalizer

from eloftr_jax.errors import InputError
from eloftr_jax.io.locations import PathLike as PathLike
from eloftr_jax.io.locations import client_of, is_url, locate

# A list is too short for the library to rank encodings by, so the common ones get a head start.
_ODDS = {"utf_8": 100, "utf_16": 100, "utf_32": 100, "cp1252": 0.2, "cp1250": 0.1, "cp1251": 0.1, "cp932": 0}


def read_bytes(path: PathLike, limit: int = -1) -> bytes:
    """The file's first `limit` bytes, or all. An empty file is an error."""
    place = locate(path)
    try:
        with place.open("rb") as file:
            data = file.read(limit)
    except OSError as error:
        raise InputError(f"{path}: {reason(error)}") from None
    except ValueError:
        raise InputError(f"{path}: this system cannot spell that name; try a UTF-8 locale") from None
    if not data:
        raise InputError(f"{path}: the file is empty")
    return data


def read_text(path: PathLike) -> str:
    """With plain line ends."""
    readings = charset_normalizer.from_bytes(read_bytes(path), threshold=100, cp_isolation=list(_ODDS))
    best = min(
        readings,
        key=lambda x: x.chaos - x.coherence / 10 - max(map(_ODDS.__getitem__, x.could_be_from_charset)),
        default="\0",
    )
    if "\0" in (text := str(best)):
        raise InputError(f"{path}: not text; save the file as UTF-8")
    return "".join(f"{line}\n" for line in text.splitlines())


def require_files(paths: Iterable[Path], advice: str = "") -> None:
    """Fails before long work starts, rather than in the middle of it."""
    if missing := [path for path in dict.fromkeys(paths) if not path.is_file()]:
        more = f" ({len(missing) - 1} more are missing too)" if len(missing) > 1 else ""
        raise InputError(f"{missing[0]}: no such file{more}{advice}")


def require_new_folder(path: PathLike) -> None:
    if locate(path).is_file() or children(locate(path)):
        raise InputError(f"{path}: already exists; choose another folder or delete this one")


def children(folder: Path) -> list[Path]:
    """Empty for a folder that does not exist, and an error for one that cannot be listed.

    The clients' own `exists` and `is_dir` say no in both cases.
    """
    try:
        if not is_url(folder):
            return sorted(folder.iterdir())
        client, own = client_of(folder)
        names = {name.rstrip("/") for name in client.ls(own, detail=False)} - {own}  # A folder may list its marker.
    except (FileNotFoundError, NotADirectoryError):
        return []
    except Exception as error:  # The clients' errors share no base class.
        raise InputError(f"{folder}: cannot be listed: {error}") from None
    return sorted(folder / name.rpartition("/")[2] for name in names)


def exists(path: Path) -> bool:
    """An error if that cannot be told."""
    return path in children(path.parent)


def stamp(path: Path) -> str:
    """Changes when the file does. A bucket's clients each name the time of change otherwise, but all give a `ukey`."""
    try:
        if is_url(path):
            client, name = client_of(path)
            return str(client.ukey(name))
        return repr(((status := path.stat()).st_size, status.st_mtime_ns))
    except (FileNotFoundError, NotADirectoryError):
        return "missing"


def reason(error: OSError) -> str:
    text = error.strerror or ("no such file" if isinstance(error, FileNotFoundError) else str(error))
    return text[:1].lower() + text[1:]


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yields a scratch name for a file or new folder, which becomes `path` if the block succeeds."""
    path = locate(path)
    if is_url(path):
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder) / path.name
            copy(Path(folder) / path.name, path)
        return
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


def copy(source: Path, target: Path, last: str = "") -> None:
    """A file or a tree, with no folder renamed. Each file appears whole, and the one called `last` after the others."""
    if inside := children(source):
        for child in sorted(inside, key=lambda child: child.name == last):
            copy(child, target / child.name)
    elif source.is_dir():
        return
    elif is_url(target):  # An object appears only once its upload is complete.
        try:
            target.write_bytes(source.read_bytes())
        except Exception as error:  # The clients' errors share no base class.
            raise InputError(f"{target}: cannot write: {error}") from None
    else:
        with source.open("rb") as original, atomic(target) as scratch, open(scratch, "wb") as file:
            shutil.copyfileobj(original, file, 2**24)


def remove(path: Path) -> None:
    """A file or a tree, if it exists."""
    if is_url(path):
        client, name = client_of(path)
        with suppress(FileNotFoundError):
            client.rm(name, recursive=True)
    elif path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def write_bytes(path: PathLike, data: bytes) -> None:
    with atomic(path) as scratch:
        scratch.write_bytes(data)


def write_text(path: PathLike, text: str) -> None:
    write_bytes(path, text.encode())
