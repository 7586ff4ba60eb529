"""MegaDepth, as LoFTR's or D2-Net's index files describe it."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from eloftr_jax.data.index_files import DAMAGE, read_index
from eloftr_jax.data.scenes import Frame, Scene
from eloftr_jax.errors import InputError
from eloftr_jax.io.pickles import as_numpy

# As in LoFTR's training index.
_LEAST_OVERLAP = 0.1


def read_scene(path: Path, root: Path) -> Scene:
    """Paths in the index start at `root`."""
    index = read_index(path, ("image_paths", "depth_paths", "intrinsics", "poses"))
    if not index.keys() & {"pair_infos", "overlap_matrix"}:
        raise InputError(f"{path}: the index has no pair_infos, nor an overlap_matrix")

    def frame(i: int) -> Frame:
        if i < 0 or index["image_paths"][i] is None:
            raise ValueError(f"a pair names image {i}, which has no entry")
        image, depth, K, pose = (
            as_numpy(index[key][i]) for key in ("image_paths", "depth_paths", "intrinsics", "poses")
        )
        K, pose = np.array(K, float).reshape(3, 3), np.array(pose, float).reshape(4, 4)
        return Frame(*_files(root, image, depth), K, pose, same_size=True)

    try:
        pairs, overlap = _listed(index["pair_infos"]) if "pair_infos" in index else _of_matrix(index)
        return Scene(path.stem, {i: frame(i) for i in np.unique(pairs).tolist()}, pairs, overlap)
    except DAMAGE as error:
        raise InputError(f"{path}: not a valid MegaDepth index ({error})") from None


def _listed(entries: Any) -> tuple[Int[np.ndarray, "n 2"], Float[np.ndarray, " n"]]:
    infos = [as_numpy(info) for info in entries]
    pairs = np.array([[as_numpy(i) for i in as_numpy(info[0])] for info in infos], int).reshape(len(infos), 2)
    return pairs, np.array([float(as_numpy(info[1])) for info in infos])


def _of_matrix(index: dict[str, Any]) -> tuple[Int[np.ndarray, "n 2"], Float[np.ndarray, " n"]]:
    """D2-Net's form. Each direction has its own overlap, or -1, and a pair has the smaller of those that are given."""
    usable = np.array([None not in both for both in zip(index["image_paths"], index["depth_paths"], strict=True)])
    matrix = np.asarray(index["overlap_matrix"], np.float32).reshape(len(usable), len(usable))
    matrix = np.where(matrix > 0, matrix, np.nan)
    overlap = np.fmin(matrix, matrix.T)
    pairs = np.argwhere(np.triu((overlap > _LEAST_OVERLAP) & usable & usable[:, None], 1))
    return pairs, overlap[tuple(pairs.T)]


def _files(root: Path, image: str, depth: str) -> tuple[Path, Path]:
    """The index names D2-Net's images, whose download is gone. MegaDepth_v1 has them beside its depth maps.

    `root` may be that release's own folder, or the one above it.
    """
    inner = depth.rpartition("MegaDepth_v1/")[2]
    depths = root / depth, root / "MegaDepth_v1" / inner, root / inner
    beside = [path.parent.with_name("imgs") / f"{path.stem}.jpg" for path in depths if path.parent.name == "depths"]
    found_image, found_depth = (
        next(filter(os.path.exists, paths), paths[0]) for paths in ([root / image, *beside], depths)
    )
    return found_image, found_depth
