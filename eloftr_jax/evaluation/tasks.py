"""The test pairs of each benchmark, with their truth."""

import glob
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eloftr_jax.data import given, megadepth, scannet
from eloftr_jax.data.index_files import find_indexes
from eloftr_jax.errors import InputError
from eloftr_jax.io.lists import image_name, read_named
from eloftr_jax.io.locations import PathLike, locate
from eloftr_jax.io.tables import IMAGE_SUFFIXES, is_number, read_matrix
from eloftr_jax.ops.geometry import Matrix3, Pose, pose

_LARGEST_HPATCHES = {"i_contruction", "i_crownnight", "i_dc", "i_pencils", "i_whitebuilding"}
_LARGEST_HPATCHES |= {"v_artisans", "v_astronautis", "v_talent"}


class Shot(NamedTuple):
    path: Path
    K: Matrix3 | None = None
    # The (width, height) that K is for, if not the file's.
    calibrated_size: tuple[int, int] | None = None
    # Quarter turns, counter-clockwise, that stand the image upright for matching.
    turns: int = 0


class EvalPair(NamedTuple):
    """A benchmark's pair."""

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
        lists = sorted(listing.glob("*.txt")) if listing.is_dir() else [listing]
        found = [pair for path in lists for pair in pose_pairs(path, locate(images or path.parent))]
    elif task == "hpatches":
        found = hpatches_pairs(needed(images, "--images DIR"))
    else:
        root, read = needed(images, "--images DIR"), megadepth_pairs if task == "megadepth" else scannet_pairs
        found = read(needed(index, "--index DIR"), root)
    if not found:
        raise InputError(f"{task}: there are no pairs to evaluate")
    return found


def pose_pairs(path: Path, root: Path) -> list[EvalPair]:
    """Two names; perhaps SuperGlue's two EXIF turns or ZEB's two overlaps; K0 and K1; and a 4x4 pose, or R and t."""
    pairs, (_, rows, columns, _) = [], read_named(path, root)
    start, table = 0 if rows[0].spaced else min(columns, default=0), []
    for row in rows:
        end = max((i + 1 for i, field in enumerate(row.fields) if is_number(field)), default=start)
        if end - start not in (32, 36, 38):
            raise InputError(
                f"{row.where}: expected two names, two turns, K0, K1 and a pose: 38 fields, not {end - start}. "
                "It may have 36 without the turns, or 32 with R and t for the pose"
            )
        table.append(row.numbers(range(start + 2, end)))
    files = [[_listed_image(path, root, row.fields[start : start + 2], i) for i in (0, 1)] for row in rows]
    # An overlap of exactly 1 looks like a turn, but the whole file tells, as does ZEB's way of naming its images.
    spare = np.concatenate([values[:-34] for values in table])
    overlaps = (spare % 1).any() or any(
        file[0] != root / image_name(row.fields[start]) for file, row in zip(files, rows, strict=True)
    )
    for row, values, (file0, file1) in zip(rows, table, files, strict=True):
        turns, values = values[:-34].tolist(), values[-34:]
        if not all(0 <= x <= 1 if overlaps else x in (0, 1, 2, 3) for x in turns):
            raise InputError(f"{row.where}: turns must be 0, 1, 2 or 3, and overlaps between 0 and 1")
        K0, K1 = (given.camera(K, (0, 0), f"{row.where}: K") for K in values[:18].reshape(2, 3, 3))
        T = values[18:].reshape(4, 4) if len(values) == 34 else pose(values[18:27].reshape(3, 3), values[27:])
        if not np.allclose(T[:3, :3] @ T[:3, :3].T, np.eye(3), atol=0.02) or not T[:3, 3].any():
            raise InputError(f"{row.where}: the pose must be a rotation and a translation that is not zero")
        turn0, turn1 = (0, 0) if overlaps or not turns else map(int, turns)
        pairs.append(EvalPair(Shot(file0, K0, turns=turn0), Shot(file1, K1, turns=turn1), T))
    return pairs


def _listed_image(path: Path, root: Path, names: list[str], which: int) -> Path:
    """ZEB has a file SCENE_A-B.txt for each pair, whose row says A and B for the images SCENE_A.png and SCENE_B.png."""
    plain, stems = root / image_name(names[which]), [name.partition(".")[0] for name in names]
    scene = re.fullmatch(rf"(.+){re.escape(stems[0])}[-_]{re.escape(stems[1])}", path.stem)
    if not scene or plain.exists():
        return plain
    found = root.glob(f"{glob.escape(scene[1] + stems[which])}.*")
    return next((x for x in found if x.suffix.lower() in IMAGE_SUFFIXES), plain)


def megadepth_pairs(index: Path, root: Path) -> list[EvalPair]:
    pairs = []
    for path in find_indexes(index):
        scene = megadepth.read_scene(path, root)
        for a, b in ((scene.frames[i], scene.frames[j]) for i, j in scene.pairs.tolist()):
            T = b.world_to_camera() @ np.linalg.pinv(a.world_to_camera())
            pairs.append(EvalPair(Shot(a.image, a.K), Shot(b.image, b.K), T))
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
