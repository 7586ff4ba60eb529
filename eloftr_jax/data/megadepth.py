"""MegaDepth, as LoFTR's index files describe it."""

import os
from pathlib import Path

import numpy as np

from eloftr_jax.data.index_files import DAMAGE, read_index
from eloftr_jax.data.scenes import Frame, Scene
from eloftr_jax.errors import InputError
from eloftr_jax.io.pickles import as_numpy


def read_scene(path: Path, root: Path) -> Scene:
    """Paths in the index start at `root`."""
    index = read_index(path, ("image_paths", "depth_paths", "intrinsics", "poses", "pair_infos"))

    def frame(i: int) -> Frame:
        if i < 0 or index["image_paths"][i] is None:
            raise ValueError(f"a pair names image {i}, which has no entry")
        image, depth, K, pose = (
            as_numpy(index[key][i]) for key in ("image_paths", "depth_paths", "intrinsics", "poses")
        )
        K, pose = np.array(K, float).reshape(3, 3), np.array(pose, float).reshape(4, 4)
        return Frame(*_files(root, image, depth), K, pose, same_size=True)

    try:
        infos = [as_numpy(info) for info in index["pair_infos"]]
        pairs = np.array([[as_numpy(i) for i in as_numpy(info[0])] for info in infos], int).reshape(len(infos), 2)
        overlap = np.array([float(as_numpy(info[1])) for info in infos])
        return Scene(path.stem, {i: frame(i) for i in np.unique(pairs).tolist()}, pairs, overlap)
    except DAMAGE as error:
        raise InputError(f"{path}: not a valid MegaDepth index ({error})") from None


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
