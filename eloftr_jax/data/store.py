"""Prepared data sets: each image once in a TFDS ArrayRecord set, and beside it a table of pairs."""

import contextlib
import functools
import io
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow_datasets as tfds
from tensorflow_datasets.core.utils import gcs_utils
from tqdm import tqdm

from eloftr_jax.errors import InputError, check_version
from eloftr_jax.io.files import PathLike, atomic, read_text, require_new_folder

# Otherwise every builder asks a cloud bucket for metadata.
gcs_utils._is_gcs_disabled = True

VERSION = 1
MANIFEST = "eloftr.json"
# Rows of pairs.bin: two record numbers. Each scene's rows are together, most overlap first.
PAIR = np.dtype([("view0", "<u4"), ("view1", "<u4"), ("overlap", "<f4")])
# TFDS keeps a whole shard in memory while writing it.
_RECORDS_PER_SHARD = 256

Record = dict[str, Any]


class _Builder(tfds.core.dataset_builder.ShardBasedBuilder, skip_registration=True):  # type: ignore[call-arg]
    """Writes shard by shard: the usual builder shuffles, which past 1000 MiB needs TensorFlow."""

    VERSION = tfds.core.Version("1.0.0")

    def __init__(self, count: int, read: Callable[[int], Record], data_dir: Path) -> None:
        self._count, self._read = count, read
        super().__init__(data_dir=data_dir, file_format="array_record")

    def _features(self) -> dict[str, Any]:
        return {"name": tfds.features.Text(), "image": tfds.features.Image()}

    def _info(self) -> tfds.core.DatasetInfo:
        features = tfds.features.FeaturesDict(self._features())
        return tfds.core.DatasetInfo(builder=self, features=features, description=self.__doc__, disable_shuffling=True)

    def _shard_iterators_per_split(self, dl_manager: object) -> Mapping[str, Sequence[Callable[[], Iterator[Any]]]]:
        def shard(start: int) -> Iterator[tuple[int, Record]]:
            for index in range(start, min(start + _RECORDS_PER_SHARD, self._count)):
                yield index, self._read(index)

        return {"train": [functools.partial(shard, start) for start in range(0, self._count, _RECORDS_PER_SHARD)]}


class EloftrPhotos(_Builder):
    """Photos, in the bytes of their files."""


class EloftrViews(_Builder):
    """Photos with depth, intrinsics and world-to-camera pose."""

    def _features(self) -> dict[str, Any]:
        return super()._features() | {
            "depth": tfds.features.Tensor(shape=(), dtype=np.str_),
            "K": tfds.features.Tensor(shape=(3, 3), dtype=np.float64, encoding="bytes"),
            "pose": tfds.features.Tensor(shape=(4, 4), dtype=np.float64, encoding="bytes"),
        }


def write_store(
    output: PathLike,
    items: Sequence[Any],
    read: Callable[[Any], Record],
    scenes: Iterable[tuple[str, np.ndarray]] | None,
) -> None:
    """`scenes` yields names and PAIR rows, and may add to `items` as it goes. Plain photos have none."""
    require_new_folder(output)
    with atomic(output) as scratch:
        scratch.mkdir()
        table = []
        if scenes is not None:
            with open(scratch / "pairs.bin", "wb") as file:
                for name, pairs in scenes:
                    file.write(pairs[np.argsort(-pairs["overlap"], kind="stable")].tobytes())
                    table.append({"name": name, "pairs": len(pairs)})
        if not items:
            raise InputError(f"{output}: nothing to write, since the index lists no pair")
        with tqdm(total=len(items), desc="Writing", unit="image", disable=None) as progress:

            def read_next(index: int) -> Record:
                progress.update()
                return read(items[index])

            builder = (EloftrPhotos if scenes is None else EloftrViews)(len(items), read_next, scratch)
            with contextlib.redirect_stdout(io.StringIO()):
                builder.download_and_prepare(download_config=tfds.download.DownloadConfig(try_download_gcs=False))
        records = Path(builder.data_dir).relative_to(scratch).as_posix()
        (scratch / MANIFEST).write_text(json.dumps({"version": VERSION, "records": records, "scenes": table}, indent=1))


def is_store(path: PathLike) -> bool:
    return (Path(path) / MANIFEST).exists() or (Path(path) / "dataset_info.json").exists()


class Store:
    """Random access to what `write_store` wrote, or to the first image feature of any TFDS set."""

    def __init__(self, path: PathLike) -> None:
        self.path = folder = Path(path)
        # The PAIR rows of each scene; empty for plain photos.
        self.scenes: list[np.ndarray] = []
        try:
            if (folder / MANIFEST).exists():
                manifest = json.loads(read_text(folder / MANIFEST))
                check_version(manifest["version"], VERSION, path)
                if counts := [scene["pairs"] for scene in manifest["scenes"]]:
                    table = np.memmap(folder / "pairs.bin", PAIR, "r", shape=sum(counts))
                    self.scenes = np.split(table, np.cumsum(counts)[:-1])
                folder /= manifest["records"]
            builder = tfds.builder_from_directory(folder)
            features = builder.info.features
            images = [name for name, kind in features.items() if isinstance(kind, tfds.features.Image)]
            if not images:
                raise InputError(f"{path}: this TFDS set has no image feature")
            if builder.info.file_format != tfds.core.FileFormat.ARRAY_RECORD:
                raise InputError(f"{path}: build this TFDS set with file_format='array_record'")
            self._image = "image" if "image" in images else images[0]
            split = "train" if "train" in builder.info.splits else next(iter(builder.info.splits))
            decoders = {name: tfds.decode.SkipDecoding() for name in images}
            self._records = builder.as_data_source(split, decoders=decoders)
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError, RuntimeError) as error:
            raise InputError(f"{path}: the data set is damaged or incomplete; prepare it again ({error})") from None

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, index: int) -> Record:
        """Its "image" is still encoded."""
        try:
            record = self._records[int(index)]
        except (OSError, RuntimeError) as error:
            raise InputError(f"{self.path}: record {index} cannot be read; prepare the set again ({error})") from None
        return {**record, "image": record[self._image]}
