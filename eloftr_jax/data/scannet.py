"""ScanNet, as exported to files and described by LoFTR's index files."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from eloftr_jax.data.index_files import DAMAGE, read_index
from eloftr_jax.data.scenes import Frame, Scene
from eloftr_jax.errors import InputError
from eloftr_jax.ops.geometry import Pose, pose

# What intrinsics.npz is for, whatever the size of the colour files.
CALIBRATED_SIZE = (640, 480)


def find_intrinsics(index: Path) -> Path:
    """intrinsics.npz lies beside the test index, and two folders above the training ones."""
    folder = index if index.is_dir() else index.parent
    candidates = [parent / "intrinsics.npz" for parent in (folder, *folder.absolute().parents[:2])]
    return next((path for path in candidates if path.exists()), candidates[0])


def read_scenes(paths: Iterable[Path], intrinsics: Path, root: Path) -> Iterator[tuple[Scene, list[Pose] | None]]:
    """Each scene, with its pairs' poses from camera 0 to camera 1 if the index has them."""
    cameras = read_index(intrinsics)
    for path in paths:
        index = read_index(path, ("name",))
        try:
            names = np.asarray(index["name"], np.uint16).reshape(len(index["name"]), 4).astype(int)
            # The test index has no overlap scores.
            overlap = np.asarray(index.get("score", np.ones(len(names))), float).reshape(len(names))
            for place, scan in np.unique(names[:, :2], axis=0).tolist():
                name, rows = f"scene{place:04d}_{scan:02d}", (names[:, :2] == (place, scan)).all(axis=1)
                if name not in cameras:
                    raise ValueError(f"{intrinsics} has no {name}")
                K = np.array(cameras[name], float).reshape(3, 3)
                frames = {i: _frame(root / name, i, K) for i in np.unique(names[rows, 2:]).tolist()}
                poses = (
                    [pose(T[:, :3], T[:, 3]) for T in index["rel_pose"][rows].reshape(-1, 3, 4)]
                    if "rel_pose" in index
                    else None
                )
                yield Scene(name, frames, names[rows, 2:], overlap[rows]), poses
        except DAMAGE as error:
            raise InputError(f"{path}: not a valid ScanNet index ({error})") from None


def _frame(folder: Path, i: int, K: np.ndarray) -> Frame:
    return Frame(folder / f"color/{i}.jpg", folder / f"depth/{i}.png", K, folder / f"pose/{i}.txt", CALIBRATED_SIZE)
