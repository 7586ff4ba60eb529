"""Local copies of files in a bucket, for libraries that cannot read a URL. Those unused for longest make room."""

import hashlib
import os
import shutil
import threading
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from eloftr_jax.errors import InputError, InputWarning
from eloftr_jax.io.files import children, copy, reason, stamp
from eloftr_jax.io.locations import cache_folder, is_url

_LIMIT = "ELOFTR_CACHE_GB"
# The bytes of each copy that is on its way.
_arriving: dict[Path, int] = {}
_changed = threading.Condition()


def local_file(path: Path) -> Path:
    """The file itself, or its copy."""
    if not is_url(path):
        return path
    try:
        size = path.stat().length  # type: ignore[attr-defined]
        key = repr((str(path), size, stamp(path)))
        kept = _folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}-{path.name}"
        with _changed:
            room = budget()
            _changed.wait_for(
                lambda: not _arriving or (kept not in _arriving and sum(_arriving.values()) + size <= room)
            )
            if still_there(kept):
                return kept
            _arriving[kept] = size
        try:
            with _changed:
                _shrink_to(room - sum(_arriving.values()))
            copy(path, kept)
        finally:
            with _changed:
                del _arriving[kept]
                _changed.notify_all()
    except OSError as error:
        raise InputError(f"{path}: {reason(error)}") from None
    return kept


def still_there(kept: Path) -> bool:
    """Whether a copy is. Asking counts as a use."""
    try:
        os.utime(kept)
    except FileNotFoundError:
        return False
    return True


def budget() -> float:
    """In bytes: by default, half of what the disk could give."""
    room = shutil.disk_usage(_folder()).free + sum(size for _, size, _ in _copies())
    try:
        return min(1e9 * float(os.environ[_LIMIT]), 0.9 * room) if os.environ.get(_LIMIT) else room / 2
    except ValueError:
        raise InputError(f"{_LIMIT} must be a number, not {os.environ[_LIMIT]!r}") from None


def check_room(sizes: Sequence[int], name: object) -> None:
    """For files that will be read over and over, by several threads."""
    room, least = budget(), sum(sorted(sizes)[-4:])
    advice = f"{room / 1e9:.3g} GB; raise {_LIMIT}, or point XDG_CACHE_HOME to a larger disk"
    if room < least:
        raise InputError(f"{name}: reading it takes {least / 1e9:.3g} GB in {_folder()}, which may hold only {advice}")
    if room < sum(sizes):
        slow = f"{name}: its {sum(sizes) / 1e9:.3g} GB will be fetched again and again, since the cache holds {advice}"
        warnings.warn(slow, InputWarning, stacklevel=2)


def _folder() -> Path:
    (folder := cache_folder() / "copies").mkdir(parents=True, exist_ok=True)
    return folder


def _copies() -> list[tuple[int, int, Path]]:
    """The time of last use and the size of each whole one."""
    found = []
    for path in children(_folder()):
        with suppress(FileNotFoundError):  # Other processes share the folder.
            found += [] if path.name.startswith(".") else [((status := path.stat()).st_mtime_ns, status.st_size, path)]
    return found


def _shrink_to(limit: float) -> None:
    for _, size, path in sorted(_copies(), reverse=True):
        if (limit := limit - size) < 0:
            path.unlink(missing_ok=True)
