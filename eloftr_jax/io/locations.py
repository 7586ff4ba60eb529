"""Local paths and URLs behind one interface. URLs go through `etils.epath`, as they do in Orbax and TFDS."""

import os
import re
from pathlib import Path
from typing import Any, cast

from eloftr_jax.errors import InputError

PathLike = str | os.PathLike[str]

# Each scheme's client library.
_CLIENTS = {"gs": "gcsfs", "s3": "s3fs", "az": "adlfs"}
# `pathlib` turns the two slashes of a URL into one. A single letter is a Windows drive.
_URL = re.compile(r"([a-zA-Z][a-zA-Z\d+.-]+)://?(.*)", re.DOTALL)


def is_url(path: PathLike) -> bool:
    return bool(_URL.match(os.fspath(path)))


def locate(path: PathLike) -> Path:
    """A `Path`, or for a URL its stand-in from epath. A URL that cannot work here is refused."""
    found = _URL.match(os.fspath(path))
    if not found:
        return Path(path)
    if type(path).__module__.startswith("etils"):  # Checked already.
        return cast(Path, path)
    scheme, rest = found[1].lower(), found[2]
    if scheme == "file":
        return Path("/", rest)
    if scheme not in _CLIENTS:
        known = ", ".join(f"{name}://" for name in _CLIENTS)
        raise InputError(f"{scheme}://{rest}: unknown scheme {scheme}://; use a local path, or one of {known}")
    from etils import epath

    url = epath.Path(f"{scheme}://{rest}")
    try:
        url.exists()
    except ImportError:
        raise InputError(f"{url}: {scheme}:// needs a client library: pip install {_CLIENTS[scheme]}") from None
    except Exception as error:  # The clients' errors share no base class.
        raise InputError(f"{url}: cannot be reached: {error}") from None
    return cast(Path, url)


def require_local(path: PathLike, why: str) -> Path:
    if is_url(path := locate(path)):
        raise InputError(f"{path}: must be a local path, since {why}")
    return path


def client_of(url: Path) -> tuple[Any, str]:
    """fsspec's, and its name for the URL. It has forgotten all listings, which it would otherwise keep for ever."""
    import fsspec

    client, name = fsspec.core.url_to_fs(str(url))
    client.invalidate_cache()
    return client, name.rstrip("/")


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "eloftr-jax"
