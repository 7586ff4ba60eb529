"""What a job has written, by content. COLMAP's and hloc's files have no room to say whose they are."""

import hashlib
import json
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import xxhash

from eloftr_jax.errors import InputError, check_version
from eloftr_jax.io.files import PathLike, children, read_bytes, reason, remove, write_text
from eloftr_jax.io.outputs import check_outputs

VERSION = 1


class Ledger:
    """A job is the same as an earlier one if it is of the same `kind`, and half of the smaller's photos are in both."""

    def __init__(self, path: Path, kind: str, photos: Iterable[str]) -> None:
        """`photos` are digests."""
        self._path, self._kind, self._photos = path, kind, {digest[:16] for digest in photos}
        self._outputs: Sequence[Path] = ()
        self._written, self.is_new = set[str](), not path.exists()
        try:
            record = {} if self.is_new else json.loads(read_bytes(path))
            if record and record["kind"] == kind:
                check_version(record["version"], VERSION, path)
                if 2 * len(self._photos & {*record["photos"]}) >= min(len(self._photos), len(record["photos"])):
                    self._written = set(record["written"])
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError):
            raise InputError(f"{path}: the record of earlier outputs is damaged; delete it") from None

    def check(
        self, outputs: Sequence[Path], inputs: Iterable[PathLike | None], overwrite: bool, unlisted: Callable[[], bool]
    ) -> None:
        """`unlisted` says whether outputs that no ledger lists are this job's."""
        files = [file for path in outputs for file in _files(path)]
        trusted = self.is_new and any(file.exists() for file in files) and unlisted()
        check_outputs([(x, lambda path: trusted or _digest(path) in self._written) for x in files], inputs, overwrite)
        self._outputs = outputs

    def note(self, paths: Iterable[Path]) -> None:
        """Call before they get their names, so that a run killed in between can resume."""
        self._written |= {_digest(file) for path in (*paths, *self._outputs) for file in _files(path) if file.exists()}
        record = {"kind": self._kind, "photos": sorted(self._photos), "written": sorted(self._written)}
        write_text(self._path, json.dumps({"version": VERSION, **record}))

    @contextmanager
    def staging(self, folder: Path, before_moving: Callable[[], None] = lambda: None) -> Iterator[Path]:
        """What the block writes there moves to `folder` once all of it is whole."""
        stage = folder / f".unfinished-{xxhash.xxh32_hexdigest(os.fsencode(self._path.absolute()))}"
        try:
            remove(stage)
            stage.mkdir(parents=True)
            yield stage
            self.note(staged := children(stage))
            before_moving()
            for path in staged:
                path.replace(folder / path.name)
        except OSError as error:
            raise InputError(f"{folder}: cannot write: {reason(error)}") from None
        finally:
            remove(stage)


def _files(path: Path) -> list[Path]:
    """A model is a folder of them."""
    return (
        sorted(x for x in path.rglob("*") if not x.is_dir())
        if path.is_dir() and path.name.startswith("sparse")
        else [path]
    )


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, xxhash.xxh3_64).hexdigest()
