"""MegaDepth, as LoFTR's index files describe it."""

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
        return Frame(root / image, root / depth, np.array(K, float).reshape(3, 3), np.array(pose, float).reshape(4, 4))

    try:
        infos = [as_numpy(info) for info in index["pair_infos"]]
        pairs = np.array([[as_numpy(i) for i in as_numpy(info[0])] for info in infos], int).reshape(len(infos), 2)
        overlap = np.array([float(as_numpy(info[1])) for info in infos])
        return Scene(path.stem, {i: frame(i) for i in np.unique(pairs).tolist()}, pairs, overlap)
    except DAMAGE as error:
        raise InputError(f"{path}: not a valid MegaDepth index ({error})") from None
