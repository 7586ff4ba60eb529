"""Writes a prepared set: in parallel, a shard at a time, so that an interrupted run goes on where it stopped."""

import hashlib
import json
import os
import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from array_record.python.array_record_module import ArrayRecordWriter
from tqdm import tqdm

from eloftr_jax.data.store import MANIFEST, PAIR, VERSION, Record, tfds
from eloftr_jax.errors import InputError, InputWarning
from eloftr_jax.io.files import PathLike, atomic, children, copy, read_text, remove, require_new_folder, write_text
from eloftr_jax.io.locations import locate
from eloftr_jax.io.prefetch import map_ahead

RECORDS_PER_SHARD = 256
_JOURNAL = "unfinished"


class Table(NamedTuple):
    name: str
    site: str  # scenes of one site are held out together
    pairs: np.ndarray  # PAIR rows


class Options(NamedTuple):
    # Leave out what cannot be read, and list it. Otherwise all else is still written, ready for the next run.
    skip_bad: bool = False
    workers: int | None = None


def is_unfinished(path: PathLike) -> bool:
    return (locate(path) / _JOURNAL).is_dir() and not (locate(path) / MANIFEST).exists()


def check_output(output: PathLike) -> None:
    if not is_unfinished(output):
        require_new_folder(output)


def write_store(
    output: PathLike,
    names: Sequence[str],
    read: Callable[[int], Record],
    made_from: Callable[[int], object],
    tables: Sequence[Table] | None,
    options: Options = Options(),
    labelled: bool = False,
) -> None:
    """`names` identify the items that `read` takes by number. Plain photos have no `tables`.

    `made_from` gives all that an item's record depends on, as JSON. A shard that was made from anything else is redone.
    """
    root = locate(output)
    check_output(root)
    if not names:
        raise InputError(f"{output}: nothing to write, since the index lists no pair")
    _claim(root, hashlib.sha256(json.dumps([RECORDS_PER_SHARD, list(names)]).encode()).hexdigest())
    kind, features = _features("labels" if labelled else "photos" if tables is None else "views")
    records, starts = root / kind / "1.0.0", range(0, len(names), RECORDS_PER_SHARD)
    shards = [range(start, min(start + RECORDS_PER_SHARD, len(names))) for start in starts]
    notes = {path.name: path for path in children(root / _JOURNAL)}
    plans = (json.dumps([made_from(i) for i in shard], default=lambda x: np.asarray(x).tolist()) for shard in shards)
    keys = [f"{n}-{hashlib.sha256(plan.encode()).hexdigest()[:24]}.json" for n, plan in enumerate(plans)]
    bad = {n: json.loads(read_text(notes[key])) for n, key in enumerate(keys) if key in notes}
    for name in notes.keys() - {*keys, "plan"}:
        remove(notes[name])
    # A shard with bad files is tried again, since they may have been mended.
    waiting = [n for n in range(len(shards)) if bad.get(n, True)]

    def encode(index: int) -> bytes | InputError:
        try:
            return features.serialize_example(read(index))
        except InputError as error:
            return error

    encoded = map_ahead(
        encode, (i for n in waiting for i in shards[n]), options.workers or min(os.cpu_count() or 1, 32)
    )
    done = len(names) - sum(len(shards[n]) for n in waiting)
    with tqdm(desc="Writing", total=len(names), initial=done, unit="image", disable=None) as progress:
        for n in waiting:
            bad[n] = {}
            with atomic(records / f"{kind}-train.array_record-{n:05d}-of-{len(shards):05d}") as scratch:
                writer = ArrayRecordWriter(str(scratch), "group_size:1")
                for index, record in zip(shards[n], encoded, strict=False):
                    if isinstance(record, InputError):
                        bad[n][str(index)] = str(record)
                    else:
                        writer.write(record)
                    progress.update()
                writer.close()
            write_text(root / _JOURNAL / keys[n], json.dumps(bad[n]))

    skipped = {int(index): why for n in sorted(bad) for index, why in bad[n].items()}
    _report(root, list(skipped.values()), len(names), options.skip_bad)
    _describe(records, kind, features, [len(shard) - len(bad[n]) for n, shard in enumerate(shards)])
    scenes = _write_pairs(root, tables, ~np.isin(np.arange(len(names)), list(skipped))) if tables else []
    manifest = {"version": VERSION if labelled else 1, "records": f"{kind}/1.0.0", "scenes": scenes}
    write_text(root / MANIFEST, json.dumps(manifest, indent=1))
    remove(root / _JOURNAL)


def _claim(root: Path, digest: str) -> None:
    plan = root / _JOURNAL / "plan"
    if plan.exists() and plan.read_text() != digest:
        raise InputError(f"{root}: holds an unfinished set of other files; choose another folder or delete this one")
    write_text(plan, digest)


def _report(root: Path, reasons: list[str], total: int, skip_bad: bool) -> None:
    if not reasons:
        remove(root / "skipped.txt")
        return
    write_text(root / "skipped.txt", "".join(f"{reason}\n" for reason in reasons))
    summary = f"{len(reasons)} of {total} images cannot be used; {root / 'skipped.txt'} lists them"
    if not skip_bad or len(reasons) == total:
        raise InputError(f"{reasons[0]}. {summary}. Mend them or pass --skip-bad: the same command goes on from here")
    warnings.warn(f"{summary}. The first: {reasons[0]}", InputWarning, stacklevel=2)


def _features(kind: str) -> tuple[str, Any]:
    fields = {"name": tfds.features.Text(), "image": tfds.features.Image()}
    if kind == "labels":  # As JSON: for each partner's name, rows of x0, y0, x1 and y1.
        fields["labels"] = tfds.features.Text()
    if kind == "views":
        fields |= {
            "depth": tfds.features.Tensor(shape=(), dtype=np.str_),
            "K": tfds.features.Tensor(shape=(3, 3), dtype=np.float64, encoding="bytes"),
            "pose": tfds.features.Tensor(shape=(4, 4), dtype=np.float64, encoding="bytes"),
        }
    return f"eloftr_{kind}", tfds.features.FeaturesDict(fields)


def _describe(records: Path, kind: str, features: Any, lengths: list[int]) -> None:
    """TFDS's own metadata, so that its tools read the set too."""
    with tempfile.TemporaryDirectory() as scratch:
        identity = tfds.core.DatasetIdentity(kind, tfds.core.Version("1.0.0"), scratch, __name__)
        info = tfds.core.DatasetInfo(builder=identity, features=features, disable_shuffling=True)
        info.set_file_format("array_record")
        info.set_splits(tfds.core.SplitDict([tfds.core.SplitInfo("train", lengths, num_bytes=0)]))
        info.write_to_directory(scratch)
        copy(Path(scratch), records)


def _write_pairs(root: Path, tables: Sequence[Table], kept: np.ndarray) -> list[dict[str, Any]]:
    number, scenes = np.cumsum(kept) - 1, []
    with atomic(root / "pairs.bin") as scratch, open(scratch, "wb") as file:
        for name, site, pairs in tables:
            pairs = pairs[kept[pairs["view0"]] & kept[pairs["view1"]]]
            pairs = pairs[np.argsort(-pairs["overlap"], kind="stable")]
            file.write(
                np.rec.fromarrays(
                    [number[pairs["view0"]], number[pairs["view1"]], pairs["overlap"]], dtype=PAIR
                ).tobytes()
            )
            scenes.append({"name": name, "site": site, "pairs": len(pairs)})
    if not any(scene["pairs"] for scene in scenes):
        raise InputError(f"{root}: no pair is left without the images in skipped.txt")
    return scenes
