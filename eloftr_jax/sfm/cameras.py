"""Text files of cameras and poses, and their COLMAP equivalents."""

from collections.abc import Mapping
from pathlib import Path, PurePosixPath
from typing import NamedTuple, TypeVar

import numpy as np
import pycolmap
from scipy.spatial.transform import Rotation

from eloftr_jax.errors import InputError
from eloftr_jax.io.colmap import COLMAP_OFFSET
from eloftr_jax.io.files import write_text
from eloftr_jax.io.tables import Row, image_name, is_number, read_named_rows
from eloftr_jax.ops.geometry import Matrix3, Pose, pose

T = TypeVar("T")


class Calibration(NamedTuple):
    camera: pycolmap.Camera | None
    pose: Pose | None  # world to camera


def pinhole(K: Matrix3) -> pycolmap.Camera:
    return pycolmap.Camera(model="PINHOLE", params=[K[0, 0], K[1, 1], K[0, 2] + COLMAP_OFFSET, K[1, 2] + COLMAP_OFFSET])


def read_calibrations(path: Path) -> dict[str, Calibration]:
    """A name, then one of: nothing; K; K and a 4x4 pose; qw qx qy qz tx ty tz; or MODEL width height parameters."""
    return {image_name(row.fields[0]): _calibration(row) for row in map(Row.without_notes, read_named_rows(path))}


def _calibration(row: Row) -> Calibration:
    if len(row.fields) > 3 and row.fields[1] in pycolmap.CameraModelId.__members__:
        width, height, *params = row.numbers(2)
        camera = pycolmap.Camera(model=row.fields[1], width=abs(int(width)), height=abs(int(height)))
        camera.params = (
            params[: len(camera.params_info.split(","))] if row.cells and row.fields[1] != "INVALID" else params
        )
        if row.fields[1] == "INVALID" or not camera.verify_params():
            raise InputError(f"{row.where}: {len(params)} parameters do not suit a {row.fields[1]} camera")
        return Calibration(camera, None)
    if row.cells and not any(map(is_number, row.fields[1:])):
        return Calibration(None, None)
    values = _without_extras(row.numbers(1))
    if len(values) in (9, 25) and min(values[0], values[4]) > 0:
        return Calibration(pinhole(values[:9].reshape(3, 3)), values[9:].reshape(4, 4) if len(values) == 25 else None)
    if len(values) == 7 and values[:4].any():
        return Calibration(None, pose(Rotation.from_quat(np.roll(values[:4], -1)).as_matrix(), values[4:]))
    if len(values):
        raise InputError(
            f"{row.where}: expected a name, then K, K and a 4x4 pose, qw qx qy qz tx ty tz, or a COLMAP camera"
        )
    return Calibration(None, None)


def _without_extras(values: np.ndarray) -> np.ndarray:
    """Further columns are dropped only where the first ones plainly hold a whole K, pose or unit quaternion."""
    if len(values) >= 9 and values[[3, 6, 7, 8]].tolist() == [0, 0, 0, 1]:
        with_pose = len(values) >= 25 and values[21:25].tolist() == [0, 0, 0, 1]
        return values[:25] if with_pose else values[:9] if len(values) < 16 else values
    return values[:7] if len(values) > 7 and abs(np.linalg.norm(values[:4]) - 1) < 1e-3 else values


def look_up(table: Mapping[str, T], path: Path) -> T | None:
    """The entry whose name is the longest ending of `path`, since lists start their names at any folder."""
    parts = path.absolute().parts
    endings = (str(PurePosixPath(*parts[start:])) for start in range(len(parts)))
    return next((table[ending] for ending in endings if ending in table), None)


def write_submission(poses: Mapping[str, Pose], path: Path) -> None:
    """`name qw qx qy qz tx ty tz`, world to camera. The benchmarks want bare file names; clashing ones stay whole."""
    bare = len({PurePosixPath(name).name for name in poses}) == len(poses)
    lines = []
    for name, world_to_camera in poses.items():
        values = *np.roll(Rotation.from_matrix(world_to_camera[:3, :3]).as_quat(), 1), *world_to_camera[:3, 3]
        lines.append(" ".join([PurePosixPath(name).name if bare else name, *(f"{x:.9g}" for x in values)]) + "\n")
    write_text(path, "".join(lines))
