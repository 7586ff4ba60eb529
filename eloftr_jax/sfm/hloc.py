"""Keypoints and matches in the HDF5 files of the hloc toolbox."""

from collections.abc import Mapping
from pathlib import Path

import h5py
import numpy as np
from scipy.spatial import KDTree

from eloftr_jax.io.files import atomic, write_text
from eloftr_jax.matches import Matches
from eloftr_jax.sfm.tracks import ImagePair, Keypoints, shared

VERSION = 1


def write_hloc(folder: Path, keypoints: Mapping[str, Keypoints], raw: Mapping[ImagePair, Matches]) -> None:
    """features.h5, matches.h5 and pairs.txt. Like us, hloc has the top-left pixel's centre at (0, 0)."""
    with atomic(folder / "features.h5") as scratch, h5py.File(scratch, "w") as file:
        file.attrs["eloftr_jax_version"] = VERSION
        for name, (points, _) in keypoints.items():
            file[f"{name}/keypoints"] = points.astype(np.float32)

    with atomic(folder / "matches.h5") as scratch, h5py.File(scratch, "w") as file:
        file.attrs["eloftr_jax_version"] = VERSION
        for (name0, name1), found in raw.items():
            points0 = keypoints[name0].points
            index0, index1 = shared(keypoints[name0], keypoints[name1]).T
            matches0, scores0 = np.full(len(points0), -1, np.int32), np.zeros(len(points0), np.float16)
            matches0[index0] = index1
            if len(found):  # A keypoint match takes the confidence of the nearest raw one.
                scores0[index0] = found.confidence[KDTree(found.keypoints0).query(points0[index0])[1]]
            group = file.create_group(f"{name0.replace('/', '-')}/{name1.replace('/', '-')}")
            group["matches0"], group["matching_scores0"] = matches0, scores0
            group["keypoints0"], group["keypoints1"], group["scores"] = (
                found.keypoints0,
                found.keypoints1,
                found.confidence,
            )

    write_text(folder / "pairs.txt", "".join(f"{name0} {name1}\n" for name0, name1 in raw))
