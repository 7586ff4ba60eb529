"""Reads prepared sets: each image once in a TFDS ArrayRecord set, and beside it a table of pairs."""

import json
import re
import tempfile
import threading
from collections import OrderedDict
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow_datasets as tfds
from array_record.python.array_record_module import ArrayRecordReader
from tensorflow_datasets.core.utils import gcs_utils

from eloftr_jax.errors import InputError, check_version
from eloftr_jax.io.copies import check_room, local_file, still_there
from eloftr_jax.io.files import PathLike, children, copy, exists, read_text
from eloftr_jax.io.locations import client_of, is_url, locate

# Otherwise every builder asks a cloud bucket for metadata.
gcs_utils._is_gcs_disabled = True

# Version 2 adds sets of labelled points. The others are still written as version 1.
VERSION = 2
MANIFEST = "eloftr.json"
# Rows of pairs.bin: two record numbers. Each scene's rows are together, most overlap first.
PAIR = np.dtype([("view0", "<u4"), ("view1", "<u4"), ("overlap", "<f4")])
# TFDS's own source keeps every shard open, and soon meets the limit on open files.
_OPEN_SHARDS = 64

Record = dict[str, Any]


def is_store(path: PathLike) -> bool:
    return any(child.name in (MANIFEST, "dataset_info.json") for child in children(locate(path)))


def site_of(scene: str) -> str:
    """MegaDepth has several index files for a site (0015_0.1_0.3), and ScanNet several scans (scene0707_00)."""
    return re.sub(r"^(\d{4}|scene\d{4})_[\d._]+$", r"\1", scene)


class Store:
    """Random access to what `write_store` wrote, or to the first image feature of any TFDS set."""

    def __init__(self, path: PathLike) -> None:
        self.path = folder = locate(path)
        # The PAIR rows of each scene, and its site; empty for plain photos.
        self.scenes: list[np.ndarray] = []
        self.sites: list[str] = []
        self._readers: OrderedDict[int, tuple[Any, Path]] = OrderedDict()
        self._lock = threading.Lock()
        try:
            if exists(folder / MANIFEST):
                manifest = json.loads(read_text(folder / MANIFEST))
                check_version(manifest["version"], VERSION, path)
                if counts := [scene["pairs"] for scene in manifest["scenes"]]:
                    table = np.memmap(local_file(folder / "pairs.bin"), PAIR, "r", shape=sum(counts))
                    self.scenes = np.split(table, np.cumsum(counts)[:-1])
                    self.sites = [scene.get("site") or site_of(scene["name"]) for scene in manifest["scenes"]]
                folder /= manifest["records"]
            self._open(folder)
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError, RuntimeError) as error:
            raise InputError(f"{path}: the data set is damaged or incomplete; prepare it again ({error})") from None

    def _open(self, folder: Path) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            for file in children(folder) if is_url(folder) else ():
                if file.suffix in (".json", ".txt"):
                    copy(file, Path(scratch) / file.name)
            info = tfds.builder_from_directory(scratch if is_url(folder) else folder).info
        self._features = info.features
        self.has_labels = bool(self.scenes) and "labels" in info.features
        images = [name for name, kind in info.features.items() if isinstance(kind, tfds.features.Image)]
        if not images:
            raise InputError(f"{self.path}: this TFDS set has no image feature")
        if info.file_format != tfds.core.FileFormat.ARRAY_RECORD:
            raise InputError(f"{self.path}: build this TFDS set with file_format='array_record'")
        self._image = "image" if "image" in images else images[0]
        self._decoders = {name: tfds.decode.SkipDecoding() for name in images}
        split = info.splits["train" if "train" in info.splits else next(iter(info.splits))]
        self._shards, self._ends = [folder / name for name in split.filenames], np.cumsum(split.shard_lengths)
        if is_url(folder):
            client, name = client_of(folder)
            check_room([entry["size"] for entry in client.ls(name, detail=True)], self.path)

    def __len__(self) -> int:
        return int(self._ends[-1])

    def __getitem__(self, index: int) -> Record:
        """Its "image" is still encoded."""
        if not 0 <= index < len(self):
            raise IndexError(index)
        shard = int(np.searchsorted(self._ends, index, "right"))
        try:
            (data,) = self._reader(shard).read([int(index - (self._ends[shard - 1] if shard else 0))])
        except (OSError, RuntimeError) as error:
            advice = "raise `ulimit -n`" if "Too many open files" in str(error) else "prepare the set again"
            raise InputError(f"{self._shards[shard]}: record {index} cannot be read; {advice} ({error})") from None
        record = self._features.deserialize_example_np(data, decoders=self._decoders)
        return {**record, "image": record[self._image]}

    def _reader(self, shard: int) -> Any:
        """One that is dropped closes when its last user lets go."""
        remote = is_url(self.path)
        with self._lock:
            reader, file = self._readers.pop(shard, (None, self.path))
        # Another thread may evict a copy before it is open.
        while reader is None or (remote and not still_there(file)):
            file = local_file(self._shards[shard])
            reader = ArrayRecordReader(str(file), "readahead_buffer_size:0", file_reader_buffer_size=32768)
        with self._lock:
            self._readers[shard] = reader, file
            if len(self._readers) > _OPEN_SHARDS:
                self._readers.popitem(last=False)
            # An evicted copy takes up the disk for as long as it is open.
            for gone in [number for number, (_, file) in self._readers.items() if remote and not file.exists()]:
                del self._readers[gone]
        return reader
