"""Keypoints and matches in the HDF5 files of the hloc toolbox."""

from collections.abc import Callable, Mapping
from pathlib import Path

import h5py
import numpy as np
from jaxtyping import Int
from scipy.spatial import KDTree

from eloftr_jax.errors import InputError
from eloftr_jax.io.files import atomic, write_text
from eloftr_jax.matches import Matches
from eloftr_jax.ops.geometry import Points
from eloftr_jax.sfm.collect import ImagePair

VERSION = 1
_NAMES = ("features.h5", "matches.h5", "pairs.txt")


def write_hloc(
    folder: Path,
    keypoints: Mapping[str, Points],
    raw: Mapping[ImagePair, Matches],
    indices: Callable[[ImagePair], Int[np.ndarray, "m 2"]],
) -> None:
    """`indices` gives a pair's matches among `keypoints`. Like us, hloc has the top-left pixel's centre at (0, 0)."""
    with atomic(folder / "features.h5") as scratch, h5py.File(scratch, "w") as file:
        file.attrs["eloftr_jax_version"] = VERSION
        for name, points in keypoints.items():
            file[f"{name}/keypoints"] = points.astype(np.float32)

    with atomic(folder / "matches.h5") as scratch, h5py.File(scratch, "w") as file:
        file.attrs["eloftr_jax_version"] = VERSION
        for (name0, name1), found in raw.items():
            points0, (index0, index1) = keypoints[name0], indices((name0, name1)).T
            matches0, scores0 = np.full(len(points0), -1, np.int32), np.zeros(len(points0), np.float16)
            matches0[index0] = index1
            if len(found):  # A keypoint match takes the confidence of the nearest raw one.
                scores0[index0] = found.confidence[KDTree(found.keypoints0).query(points0[index0])[1]]
            group = file.create_group(f"{name0.replace('/', '-')}/{name1.replace('/', '-')}")
            group.update(matches0=matches0, matching_scores0=scores0, scores=found.confidence)
            group.update(keypoints0=found.keypoints0, keypoints1=found.keypoints1)

    write_text(folder / "pairs.txt", "".join(f"{name0} {name1}\n" for name0, name1 in raw))


def check_folder_for_queries(folder: Path, pair_list: Path | None) -> None:
    """Only the files of an earlier localisation may be replaced."""
    present = [folder / name for name in _NAMES if (folder / name).exists()]
    of_a_model = any((folder / name).exists() for name in ("database.db", "sparse", "report.json", "points3D.bin"))
    is_input = pair_list is not None and pair_list.resolve() == (folder / "pairs.txt").resolve()
    if present and (of_a_model or is_input or not _is_ours(folder / "features.h5")):
        raise InputError(
            f"{present[0]}: --hloc would overwrite it, and no localisation wrote it; choose another folder"
        )


def _is_ours(path: Path) -> bool:
    try:
        with h5py.File(path) as file:
            return "eloftr_jax_version" in file.attrs
    except OSError:
        return False
