"""`eloftr match --pairs`: a folder that holds the results of this list and of no other, and resumes."""

import argparse
import contextlib
import functools
import hashlib
import os
import re
import sys
from pathlib import Path

from eloftr_jax.cli.match_outputs import finish
from eloftr_jax.cli.options import make_matcher
from eloftr_jax.errors import InputError
from eloftr_jax.inference.store import matching_key
from eloftr_jax.io.files import children, read_bytes, remove
from eloftr_jax.io.lists import read_pairs
from eloftr_jax.io.locations import cache_folder, is_url
from eloftr_jax.io.marks import is_plot
from eloftr_jax.io.outputs import Own, check_outputs, is_own
from eloftr_jax.matches import is_match_file

_MOST_LISTED = 10


def match_list(args: argparse.Namespace) -> int:
    root = args.images or args.pairs.parent
    names = read_pairs(args.pairs, root)
    pairs = [(root / name0, root / name1) for name0, name1 in names]
    images = dict.fromkeys(path for pair in pairs for path in pair)
    if 2 * len(missing := [path for path in images if not (is_url(path) or os.path.isfile(path))]) > len(images):
        raise InputError(f"{missing[0]}: no such file, like {len(missing)} of the {len(images)} images; see --images")

    # The number keeps apart images of one name in different folders.
    stems = [f"{index:06d}_{a.stem[:50]}_{b.stem[:50]}" for index, (a, b) in enumerate(pairs)]
    kinds: list[tuple[Path | None, str, Own]] = [(args.output, args.format, is_match_file), (args.plot, "png", is_plot)]
    files = [[folder and folder / f"{stem}.{suffix}" for folder, suffix, _ in kinds] for stem in stems]
    inputs = [args.pairs, args.mask0, args.mask1, args.weights, *images]
    check_outputs([(x, own) for row in files for x, (*_, own) in zip(row, kinds, strict=True)], inputs, args.overwrite)
    matcher = make_matcher(args)
    key = matching_key(matcher.engine, [matcher.settings, args.verify, args.verify_threshold])
    journal = _Journal(key, [args.output, args.plot], [args.mask0, args.mask1])
    done = {i: summary for i, pair in enumerate(pairs) if (summary := journal.summary(pair, files[i]))}
    read = {path.resolve() for path in images}
    for column, (folder, suffix, own) in enumerate(kinds):
        planned = {row[column] for row in files}
        for path in children(folder) if folder else ():
            stale = path not in planned and re.fullmatch(rf"\d{{6,}}_.*\.{suffix}", path.name)
            if stale and path.resolve() not in read and is_own(own, path):
                remove(path)
    if done:
        print(f"{len(done)} of {len(pairs)} pairs are matched already")

    waiting, errors = [i for i in range(len(pairs)) if i not in done], dict[int, InputError]()
    results = matcher.match_many([(*pairs[i], args.mask0, args.mask1) for i in waiting], on_error=errors.__setitem__)
    numbered = enumerate(results)
    for index, pair in enumerate(pairs):
        if index not in done:
            turn, found = next(numbered)
            if turn in errors:
                for path in filter(None, files[index]):
                    remove(path)
                continue
            done[index] = finish(matcher, found, pair, files[index][0], files[index][1], args)
            journal.note(pair, files[index], done[index])
        print(f"{' '.join(names[index])}: {done[index]}", flush=True)
    if errors:
        print(f"eloftr: {len(errors)} of {len(pairs)} pairs failed:", file=sys.stderr)
        causes = list(dict.fromkeys(map(str, errors.values())))
        more = [f"and {len(causes) - _MOST_LISTED} more files"] * (len(causes) > _MOST_LISTED)
        print(*(f"  {line}" for line in causes[:_MOST_LISTED] + more), sep="\n", file=sys.stderr)
    return int(bool(errors))


class _Journal:
    """Which files hold which results. It lives in the cache, since losing it costs only time."""

    def __init__(self, key: str, folders: list[Path | None], masks: list[Path | None]) -> None:
        places = repr([str(folder if is_url(folder) else folder.resolve()) for folder in folders if folder])
        self._path = cache_folder() / "lists" / hashlib.sha256(places.encode()).hexdigest()[:32]
        self._key, self._masks, self._of_input = key, masks, functools.cache(_digest)
        self._known: dict[str, str] = {}
        with contextlib.suppress(OSError, ValueError):
            self._known = dict(line.split(" ", 1) for line in self._path.read_text().split("\n")[:-1])

    def summary(self, pair: tuple[Path, Path], files: list[Path | None]) -> str | None:
        return self._known.get(self._entry(pair, files)) if self._known and any(files) else None

    def note(self, pair: tuple[Path, Path], files: list[Path | None], summary: str) -> None:
        if any(files):
            with contextlib.suppress(OSError):
                self._path.parent.mkdir(parents=True, exist_ok=True)
                with self._path.open("a") as file:
                    print(self._entry(pair, files), summary, file=file)

    def _entry(self, pair: tuple[Path, Path], files: list[Path | None]) -> str:
        parts = self._key, *map(self._of_input, (*pair, *self._masks)), *map(_digest, files)
        return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _digest(path: Path | None) -> str | None:
    try:
        return hashlib.sha256(read_bytes(path)).hexdigest() if path else None
    except InputError:
        return "unreadable"
