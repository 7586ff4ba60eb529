"""The record of what jobs have written into a folder. A command deletes nothing but what its own job's record lists."""

import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xxhash

from eloftr_jax.errors import InputError, check_version
from eloftr_jax.io.files import PathLike, children, exists, read_bytes, reason, remove, write_text
from eloftr_jax.io.outputs import check_outputs

NAME = ".eloftr.json"
# Version 1 holds one job, and its files' digests without their names.
VERSION = 2


class Ledger:
    """A job is the same as an earlier one if it is of the same `kind`, and half of the smaller's photos are in both."""

    def __init__(self, folder: Path, kind: str, photos: Iterable[str]) -> None:
        """`photos` are digests or paths."""
        self._path, self._kind = folder / NAME, kind
        self._photos = {x[:16] if re.fullmatch(r"[\da-f]{64}", x) else _hashed(os.fsencode(x)) for x in photos}
        self._outputs: Sequence[Path] = ()
        # Each file's name and digest, with a note of the command's.
        self._written: dict[tuple[str, str], str] = {}
        self._others: list[dict[str, Any]] = []
        self.is_new = not exists(self._path)
        try:
            record: Any = {"version": VERSION, "jobs": []} if self.is_new else json.loads(read_bytes(self._path))
            check_version(record["version"], VERSION, self._path)
            if record["version"] == 1:
                record["jobs"] = [record | {"written": [["", digest, ""] for digest in record["written"]]}]
            for job in record["jobs"]:
                shared = len(self._photos & {*job["photos"]})
                if job["kind"] == kind and 2 * shared >= min(len(self._photos), len(job["photos"])):
                    self._written |= {(name, digest): note for name, digest, note in job["written"]}
                else:
                    self._others.append({key: job[key] for key in ("kind", "photos", "written")})
            self._theirs = {(name, digest): note for job in self._others for name, digest, note in job["written"]}
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError):
            raise InputError(f"{self._path}: the record of earlier outputs is damaged; delete it") from None

    def check(
        self, outputs: Sequence[Path], inputs: Iterable[PathLike | None], overwrite: bool, unlisted: Callable[[], bool]
    ) -> None:
        """For files that cannot say whose they are.

        `unlisted` says whether those that no record lists are this job's.
        """
        files, own = [file for path in outputs for file in _files(path)], {digest for _, digest in self._written}
        trusted = self.is_new and any(file.exists() for file in files) and unlisted()
        check_outputs([(x, lambda path: trusted or _entry(path)[1] in own) for x in files], inputs, overwrite)
        self._outputs = outputs

    def about(self, path: Path, by_others: bool = False) -> str | None:
        """The note on a file that this job wrote, or that another did, and that has not changed since."""
        listed = self._theirs if by_others else self._written
        return listed.get(_entry(path)) if listed else None

    def add(self, path: Path, note: str = "") -> None:
        self._written[_entry(path)] = note

    def save(self) -> None:
        written = sorted([*entry, note] for entry, note in self._written.items() if entry[1])
        job = {"kind": self._kind, "photos": sorted(self._photos), "written": written}
        write_text(self._path, json.dumps({"version": VERSION, "jobs": [*self._others, job]}))

    def prune(self, kept: Iterable[PathLike | None]) -> None:
        """Deletes what this job wrote earlier, but for `kept`, and for what has been changed or claimed since."""
        names = {os.path.realpath(path) for path in kept if path}
        for entry in list(self._written):
            path = self._path.parent / os.path.basename(entry[0])
            if entry[0] and os.path.realpath(path) not in names:
                if _entry(path) == entry and entry not in self._theirs:
                    remove(path)
                del self._written[entry]

    @contextmanager
    def staging(self, folder: Path, before_moving: Callable[[], None] = lambda: None) -> Iterator[Path]:
        """What the block writes there moves to `folder` once all of it is whole."""
        stage = folder / f".unfinished-{xxhash.xxh32_hexdigest(os.fsencode(self._path.absolute()))}"
        try:
            remove(stage)
            stage.mkdir(parents=True)
            yield stage
            # Before they get their names, so that a run killed in between can resume.
            staged = children(stage)
            for file in (file for path in (*staged, *self._outputs) for file in _files(path)):
                self.add(file)
            self.save()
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


def _entry(path: Path) -> tuple[str, str]:
    """A file's name and digest. One that cannot be read has none."""
    try:
        with path.open("rb") as file:
            digest = xxhash.xxh3_64()
            while block := file.read(2**24):
                digest.update(block)
    except OSError:
        return path.name, ""
    return path.name, digest.hexdigest()


def _hashed(data: bytes) -> str:
    return xxhash.xxh3_64_hexdigest(data)
