"""Keypoints and matches in the HDF5 files of the hloc toolbox."""

import io
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from jaxtyping import Int
from scipy.spatial import KDTree

from eloftr_jax.io.tables import format_row
from eloftr_jax.matches import Matches
from eloftr_jax.ops.geometry import Points
from eloftr_jax.sfm.collect import ImagePair

VERSION = 1
NAMES = ("features.h5", "matches.h5", "pairs.txt")


def write_hloc(
    folder: Path,
    keypoints: Mapping[str, Points],
    raw: Mapping[ImagePair, Matches],
    indices: Callable[[ImagePair], Int[np.ndarray, "m 2"]],
) -> None:
    """`indices` gives a pair's matches among `keypoints`. Like us, hloc has the top-left pixel's centre at (0, 0)."""
    with _hdf5(folder / "features.h5") as add:
        for name, points in keypoints.items():
            add(name, keypoints=points.astype(np.float32))

    # hloc's spelling would give a/b.jpg and a-b.jpg one group.
    uses = Counter(name.replace("/", "-") for name in keypoints)
    spelt = {name: name.replace("/", "-" if uses[name.replace("/", "-")] == 1 else "%2F") for name in keypoints}
    with _hdf5(folder / "matches.h5") as add:
        for (name0, name1), found in raw.items():
            points0, (index0, index1) = keypoints[name0], indices((name0, name1)).T
            matches0, scores0 = np.full(len(points0), -1, np.int32), np.zeros(len(points0), np.float16)
            matches0[index0] = index1
            if len(found):  # A keypoint match takes the confidence of the nearest raw one.
                scores0[index0] = found.confidence[KDTree(found.keypoints0).query(points0[index0])[1]]
            ends = {"keypoints0": found.keypoints0, "keypoints1": found.keypoints1, "scores": found.confidence}
            add(f"{spelt[name0]}/{spelt[name1]}", matches0=matches0, matching_scores0=scores0, **ends)
    (folder / "pairs.txt").write_bytes("".join(map(format_row, raw)).encode())


def has_photos(folder: Path, names: Collection[str]) -> bool:
    """Whether we wrote this folder's features, and for half of these photos or more."""
    found: list[str] = []
    try:
        with h5py.File(folder / "features.h5") as file:
            if "eloftr_jax_version" in file.attrs:
                file.visit(lambda name: found.append(name[:-10]) if name.endswith("/keypoints") else None)
    except OSError:
        return False
    return 2 * len({*found} & {*names}) >= min(len(found), len(names)) > 0


class _Sink(io.FileIO):
    """HDF5 crashes after a write that fails. So it is never told, and the error is raised beside it."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        with self._noting():
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        return memoryview(data).nbytes

    def truncate(self, size: int | None = None) -> int:
        with self._noting():
            super().truncate(size)
        return size or 0

    @contextmanager
    def _noting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.error = error


@contextmanager
def _hdf5(path: Path) -> Iterator[Callable[..., None]]:
    def add(name: str, **arrays: np.ndarray) -> None:
        file.require_group(name).update(arrays)
        if sink.error:
            raise sink.error

    with _Sink(path, "w+") as sink, h5py.File(sink, "w") as file:
        file.attrs["eloftr_jax_version"] = VERSION
        yield add
    if sink.error:
        raise sink.error
