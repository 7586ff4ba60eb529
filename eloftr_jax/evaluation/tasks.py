"""The test pairs of each benchmark, with their truth."""

from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eloftr_jax.data import megadepth, scannet
from eloftr_jax.data.consistency import Posed, check_geometry, rays_of, spread
from eloftr_jax.data.index_files import find_indexes
from eloftr_jax.errors import InputError
from eloftr_jax.io.lists import IMAGE_SUFFIXES, image_name, read_named
from eloftr_jax.io.locations import PathLike, locate
from eloftr_jax.io.tables import is_number, read_matrix
from eloftr_jax.ops.geometry import Matrix3, Pose

_LARGEST_HPATCHES = {"i_contruction", "i_crownnight", "i_dc", "i_pencils", "i_whitebuilding"}
_LARGEST_HPATCHES |= {"v_artisans", "v_astronautis", "v_talent"}


class Shot(NamedTuple):
    path: Path
    K: Matrix3 | None = None
    # The (width, height) that K is for, if not the file's.
    calibrated_size: tuple[int, int] | None = None
    # Quarter turns, counter-clockwise, that stand the image upright for matching.
    turns: int = 0
    # K has its principal point at the centre, so it tells whether the file has the size that it was made for.
    exact_camera: bool = False


class EvalPair(NamedTuple):
    shot0: Shot
    shot1: Shot
    # From camera 0 to camera 1, or a homography between the files' pixels.
    truth: Pose | Matrix3

    @property
    def is_planar(self) -> bool:
        return self.shot0.K is None


def read_task(task: str, images: PathLike | None, pairs: PathLike | None, index: PathLike | None) -> list[EvalPair]:
    def needed(path: PathLike | None, option: str) -> Path:
        if path is None:
            raise InputError(f"{task}: needs {option}")
        return locate(path)

    if task == "pose":
        listing = needed(pairs, "--pairs FILE")
        found = pose_pairs(listing, locate(images or listing.parent))
        check_geometry([_posed(pair) for pair in spread(found)], listing, only_if_explained=True)
    elif task == "hpatches":
        found = hpatches_pairs(needed(images, "--images DIR"))
    else:
        root, read = needed(images, "--images DIR"), megadepth_pairs if task == "megadepth" else scannet_pairs
        found = read(needed(index, "--index DIR"), root)
    if not found:
        raise InputError(f"{task}: there are no pairs to evaluate")
    return found


def _posed(pair: EvalPair) -> tuple[Posed, Posed]:
    (path0, K0, *_), (path1, K1, *_), T = pair
    assert K0 is not None
    assert K1 is not None
    return Posed(path0, partial(rays_of, K0), np.eye(4)), Posed(path1, partial(rays_of, K1), T)


def pose_pairs(path: Path, root: Path) -> list[EvalPair]:
    """SuperGlue's form: two names, two EXIF turns, K0, K1 and the 4x4 pose. The turns may be left out."""
    pairs = []
    table, columns = read_named(path, root)
    start = 0 if table.rows[0].spaced else min(columns, default=0)
    for row in table.rows:
        end = max((i + 1 for i, field in enumerate(row.fields) if is_number(field)), default=start)
        if end - start not in (36, 38):
            raise InputError(
                f"{row.where}: expected two names, two turns, K0, K1 and a pose: 38 fields, not {end - start}"
            )
        values = row.numbers(range(start + 2, end))
        turns, (K0, K1), T = (
            values[:-34].tolist() or [0, 0],
            values[-34:-16].reshape(2, 3, 3),
            values[-16:].reshape(4, 4),
        )
        if not set(turns) <= {0, 1, 2, 3}:
            raise InputError(f"{row.where}: turns must be 0, 1, 2 or 3")
        if min(K0[0, 0], K0[1, 1], K1[0, 0], K1[1, 1], K0[2, 2], K1[2, 2]) <= 0:
            raise InputError(f"{row.where}: the diagonal of a K must be positive")
        if not np.allclose(T[:3, :3] @ T[:3, :3].T, np.eye(3), atol=0.02) or not T[:3, 3].any():
            raise InputError(f"{row.where}: the pose must be a rotation and a translation that is not zero")
        shot0, shot1 = (
            Shot(root / image_name(row.fields[start + i]), K, turns=int(turns[i])) for i, K in enumerate((K0, K1))
        )
        pairs.append(EvalPair(shot0, shot1, T))
    return pairs


def megadepth_pairs(index: Path, root: Path) -> list[EvalPair]:
    pairs = []
    for path in find_indexes(index):
        scene = megadepth.read_scene(path, root)
        for a, b in ((scene.frames[i], scene.frames[j]) for i, j in scene.pairs.tolist()):
            T = b.world_to_camera() @ np.linalg.pinv(a.world_to_camera())
            pairs.append(EvalPair(Shot(a.image, a.K, exact_camera=True), Shot(b.image, b.K, exact_camera=True), T))
    return pairs


def scannet_pairs(index: Path, root: Path) -> list[EvalPair]:
    pairs = []
    for scene, poses in scannet.read_scenes(find_indexes(index), scannet.find_intrinsics(index), root):
        for number, (i, j) in enumerate(scene.pairs.tolist()):
            a, b = scene.frames[i], scene.frames[j]
            # As the authors do, prefer the pose files, which have more digits than the index.
            if poses is None or (Path(str(a.pose)).exists() and Path(str(b.pose)).exists()):
                T = b.world_to_camera() @ np.linalg.inv(a.world_to_camera())
            else:
                T = poses[number]
            pairs.append(EvalPair(Shot(a.image, a.K, a.calibrated_size), Shot(b.image, b.K, b.calibrated_size), T))
    return pairs


def hpatches_pairs(root: Path) -> list[EvalPair]:
    """Each folder has images 1, 2, ... and homographies H_1_2, ... A file without its partner is an error."""
    pairs = []
    for folder in sorted(path for path in root.glob("*") if path.is_dir() and path.name not in _LARGEST_HPATCHES):
        images = {
            path.stem: path
            for path in folder.iterdir()
            if path.suffix.lower() in IMAGE_SUFFIXES and path.stem.isdecimal()
        }
        numbers = images.keys() | {path.name[4:] for path in folder.glob("H_1_*") if path.name[4:].isdecimal()}
        suffix = next((path.suffix for path in images.values()), ".ppm")
        for number in sorted(numbers - {"1"}, key=int):
            shot0, shot1 = (Shot(images.get(n, folder / f"{n}{suffix}")) for n in ("1", number))
            H = read_matrix(folder / f"H_1_{number}", (3, 3))
            if not np.linalg.det(H):
                raise InputError(f"{folder / f'H_1_{number}'}: the homography is singular")
            pairs.append(EvalPair(shot0, shot1, H))
    if not pairs:
        raise InputError(f"{root}: no sequence folders with images 1, 2, ... and files H_1_2, ...")
    return pairs
