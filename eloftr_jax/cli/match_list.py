"""`eloftr match --pairs`: a numbered file for each pair of a list. It resumes."""

import argparse
import contextlib
import functools
import hashlib
import os
import sys
import time
from pathlib import Path

from eloftr_jax.cli.match_outputs import finish
from eloftr_jax.cli.options import make_matcher
from eloftr_jax.errors import InputError
from eloftr_jax.inference.store import matching_key
from eloftr_jax.io.files import read_bytes
from eloftr_jax.io.ledger import Ledger
from eloftr_jax.io.lists import read_pairs
from eloftr_jax.io.locations import is_url
from eloftr_jax.io.marks import is_plot
from eloftr_jax.io.outputs import check_outputs
from eloftr_jax.matches import FORMATS, is_match_file

# Seconds between two savings of the record.
_SAVE_EVERY = 10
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
    files = [
        [x and x / f"{stem}.{kind}" for x, kind in ((args.output, args.format), (args.plot, "png"))] for stem in stems
    ]
    inputs, digest = [args.pairs, args.mask0, args.mask1, args.weights, *images], functools.cache(_digest)
    job = f"match {_hashed(os.path.realpath(args.pairs))}", list(map(os.path.realpath, images))
    by_place = {os.path.realpath(x): Ledger(x, *job) for x in (args.output, args.plot) if x}
    ledgers = {x: by_place[os.path.realpath(x)] for x in (args.output, args.plot) if x}

    def shown(index: int) -> str:
        return _hashed(*map(digest, pairs[index]))

    def may_replace(index: int, column: int, path: Path) -> bool:
        """Another list may have a pair of the same number and names, but of other photos."""
        theirs = ledgers[path.parent].about(path, by_others=True)
        return (is_match_file, is_plot)[column](path) and (theirs is None or theirs.startswith(shown(index)))

    outputs = [(x, functools.partial(may_replace, i, j)) for i, row in enumerate(files) for j, x in enumerate(row)]
    check_outputs(outputs, inputs, args.overwrite)
    matcher = make_matcher(args)
    settings = [matcher.settings, args.verify, args.verify_threshold, digest(args.mask0), digest(args.mask1)]
    key, done, errors = matching_key(matcher.engine, settings)[:16], dict[int, str](), dict[int, InputError]()
    for index, row in enumerate(files):
        notes = {ledgers[path.parent].about(path) for path in row if path}
        if len(notes) == 1 and (note := notes.pop()) and note.startswith(start := f"{shown(index)} {key} "):
            done[index] = note.removeprefix(start)
    if done:
        print(f"{len(done)} of {len(pairs)} pairs are matched already")

    waiting, saved = [i for i in range(len(pairs)) if i not in done], time.monotonic()
    results = matcher.match_many([(*pairs[i], args.mask0, args.mask1) for i in waiting], on_error=errors.__setitem__)
    numbered = enumerate(results)
    with contextlib.ExitStack() as stack:
        for ledger in by_place.values():
            stack.callback(ledger.save)
        for index, pair in enumerate(pairs):
            if index not in done:
                turn, found = next(numbered)
                if turn in errors:
                    continue
                done[index] = finish(matcher, found, pair, files[index][0], files[index][1], args)
                for path in filter(None, files[index]):
                    ledgers[path.parent].add(path, f"{shown(index)} {key} {done[index]}")
            print(f"{' '.join(names[index])}: {done[index]}", flush=True)
            for ledger in by_place.values() if time.monotonic() > saved + _SAVE_EVERY else ():
                ledger.save()
                saved = time.monotonic()
        # Files of another format, and plots that this run was not asked for, are still this list's results.
        same = [folder / f"{stems[i]}.{kind}" for i in done for folder in ledgers for kind in (*FORMATS, "png")]
        for ledger in by_place.values():
            ledger.prune([*inputs, *same])
    if errors:
        print(f"eloftr: {len(errors)} of {len(pairs)} pairs failed:", file=sys.stderr)
        causes = list(dict.fromkeys(map(str, errors.values())))
        more = [f"and {len(causes) - _MOST_LISTED} more files"] * (len(causes) > _MOST_LISTED)
        print(*(f"  {line}" for line in causes[:_MOST_LISTED] + more), sep="\n", file=sys.stderr)
    return int(bool(errors))


def _hashed(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:16]


def _digest(path: Path | None) -> str | None:
    try:
        return hashlib.sha256(read_bytes(path)).hexdigest() if path else None
    except InputError:
        return "unreadable"
