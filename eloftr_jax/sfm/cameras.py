"""Text files of cameras and poses, and their COLMAP equivalents."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePosixPath
from typing import NamedTuple, TypeVar

import numpy as np
import pycolmap
from scipy.spatial.transform import Rotation

from eloftr_jax.data.checking import object_to
from eloftr_jax.data.conventions import Slip, pose_slips
from eloftr_jax.data.evidence import size_behind
from eloftr_jax.errors import InputError
from eloftr_jax.io.colmap import COLMAP_OFFSET
from eloftr_jax.io.files import write_text
from eloftr_jax.io.lists import image_name, read_named
from eloftr_jax.io.tables import Row, format_row, is_number
from eloftr_jax.ops.geometry import Matrix3, Pose, pose

T = TypeVar("T")
MODELS = [name for name in pycolmap.CameraModelId.__members__ if name != "INVALID"]
# As a share of the image's side. An ordinary lens stays below it.
_MOST_BEND = 0.015
_SYNONYMS = {"focal": "f", "focallength": "f", "cameramodel": "model"}


class Calibration(NamedTuple):
    camera: pycolmap.Camera | None
    pose: Pose | None  # world to camera


def pinhole(K: Matrix3) -> pycolmap.Camera:
    return pycolmap.Camera(model="PINHOLE", params=[K[0, 0], K[1, 1], K[0, 2] + COLMAP_OFFSET, K[1, 2] + COLMAP_OFFSET])


def read_calibrations(path: Path, root: Path | None = None) -> dict[str, Calibration]:
    """By a header's titles. Else a name, then nothing, K, K and a pose, qw qx qy qz tx ty tz, or a COLMAP camera."""
    titles, rows, columns, commented = read_named(path, root)
    titles = [_SYNONYMS.get(key := re.sub(r"[\W_]", "", title), key) for title in titles]
    by_title = "params" not in titles and ({"qw", "qx"} <= {*titles} or {"cx", "cy"} <= {*titles})
    column = min(columns, default=0) if by_title or not rows[0].spaced else 0
    found: dict[str, Calibration] = {}
    for row in rows:
        if column >= len(row.fields) or not row.fields[column]:
            raise InputError(f"{row.where}: the image's name is missing")
        unread = len(titles) >= len(row.fields) and not commented
        entry = _by_titles(row, titles) if by_title else _by_position(row, column, unread)
        before = found.get(name := image_name(row.fields[column]), entry)
        if repr(before) != repr(entry):
            raise InputError(f"{row.where}: {name} is listed before, with other values")
        found[name] = entry
    return found


def _by_titles(row: Row, titles: list[str]) -> Calibration:
    if any(map(is_number, row.fields[len(titles) :])) or (row.spaced and len(row.fields) < len(titles)):
        raise InputError(f"{row.where}: has {len(row.fields)} columns, but the header has {len(titles)}")

    def numbers(*names: str) -> np.ndarray:
        if missing := [name for name in names if titles.count(name) != 1]:
            raise InputError(f"{row.where}: which column holds {missing[0]}? The header needs {', '.join(names)}")
        return row.numbers(map(titles.index, names))

    placed = _pose(numbers("qw", "qx", "qy", "qz", "tx", "ty", "tz"), row) if "qw" in titles else None
    if "cx" not in titles:
        return Calibration(None, placed)
    cells = dict(zip(titles, row.fields, strict=False))
    lens = {title for title in titles if re.fullmatch(r"[kps]\d?|s[xy]1|omega|alpha|beta", title) and cells.get(title)}
    model = cells.get("model", "").upper()
    if not (stated := model in MODELS):
        model = "FULL_OPENCV" if lens - {"k1", "k2", "p1", "p2"} else "OPENCV" if lens else "PINHOLE"
    names = re.findall(r"\w+", pycolmap.Camera(model=model).params_info)
    aliases = {"fx": "f", "fy": "f" if "f" in titles else "fx", "f": "fx", "k": "k1"}
    names = [name if name in titles else aliases.get(name, name) for name in names]
    if odd := [title for title in sorted(lens - {*names}) if numbers(title)[0]]:
        raise InputError(f"{row.where}: a {model} camera has no {odd[0]}; name its model in a column `model`")
    params = [numbers(name)[0] if name in titles or stated or name[0] in "fc" else 0.0 for name in names]
    params = [x + COLMAP_OFFSET * (name in ("cx", "cy") and not stated) for x, name in zip(params, names, strict=True)]
    return Calibration(_camera(model, numbers("width", "height") if "width" in titles else (0, 0), params, row), placed)


def _by_position(row: Row, column: int, unread: bool) -> Calibration:
    """`unread`: a header that we do not understand gives every column a title."""
    end = max((i + 1 for i, field in enumerate(row.fields) if is_number(field)), default=0)
    if end <= column + 1:
        if row.spaced and len(row.fields) > 1:
            raise InputError(f'{row.where}: expected numbers after the name; put "quotes" around a name with spaces')
        if sum(map(is_number, row.fields)) > 2:
            raise InputError(f"{row.where}: which columns hold what? Put the name first, or use the manual's titles")
        return Calibration(None, None)
    if (model := row.fields[column + 1]) in MODELS:
        size, params = row.numbers((column + 2, column + 3)), row.numbers(range(column + 4, end))
        return Calibration(_camera(model, size, params.tolist(), row), None)
    values = row.numbers(range(column + 1, end))
    if len(values) >= 9 and values[[3, 6, 7, 8]].tolist() == [0, 0, 0, 1] and min(values[0], values[4]) > 0:
        if len(values) < 16:
            return Calibration(pinhole(values[:9].reshape(3, 3)), None)
        if len(values) >= 25 and np.allclose(values[21:25], [0, 0, 0, 1], atol=1e-4):
            return Calibration(pinhole(values[:9].reshape(3, 3)), values[9:25].reshape(4, 4))
    elif unread:
        raise InputError(f"{row.where}: which columns hold what? Use the titles qw qx qy qz tx ty tz, or fx fy cx cy")
    elif len(values) >= 7:
        return Calibration(None, _pose(values[:7], row))
    raise InputError(
        f"{row.where}: expected a name, then K, K and a 4x4 pose, qw qx qy qz tx ty tz, or a COLMAP camera"
    )


def _pose(values: np.ndarray, row: Row) -> Pose:
    if abs(np.linalg.norm(values[:4]) - 1) > 0.02:
        raise InputError(f"{row.where}: expected qw qx qy qz tx ty tz, but the first four are no unit quaternion")
    return pose(Rotation.from_quat(np.roll(values[:4], -1)).as_matrix(), values[4:])


def _camera(model: str, size: Iterable[float], params: list[float], row: Row) -> pycolmap.Camera:
    width, height = size
    if not 0 <= min(width, height) <= max(width, height) < 2**31:
        raise InputError(f"{row.where}: {width:g}x{height:g} is no image's size")
    camera = pycolmap.Camera(model=model, width=int(width), height=int(height), params=params)
    if not camera.verify_params() or any(params[i] <= 0 for i in camera.focal_length_idxs()):
        raise InputError(f"{row.where}: these {len(params)} parameters do not suit {model}: {camera.params_info}")
    return camera


def is_bent(camera: pycolmap.Camera) -> bool:
    """Whether its rays are too far from any pinhole's for a fundamental matrix to hold between its photos."""
    size = np.array([camera.width, camera.height]) if camera.width else 2 * np.abs(camera.calibration_matrix()[:2, 2])
    pixels = (np.argwhere(np.ones((9, 9))) + 0.5) / 9 * size
    # A pixel that the model cannot follow has no ray.
    rays = np.array([[np.nan] * 3 if (x := camera.cam_ray_from_img(pixel)) is None else x for pixel in pixels])
    if not (rays[:, 2] > 0.05).all():
        return True
    flat = np.column_stack([rays[:, :2] / rays[:, 2:], np.ones(len(rays))])
    return bool(np.abs(flat @ np.linalg.lstsq(flat, pixels)[0] - pixels).max() > _MOST_BEND * size.max())


def check_camera(camera: pycolmap.Camera, size: tuple[int, int], photo: Path) -> None:
    """A camera that states no size is judged by its principal point."""
    if camera.width and (camera.width, camera.height) != size:
        sizes = "{}x{}, but its camera is for {}x{}".format(*size, camera.width, camera.height)
        raise InputError(f"{photo}: the photo is {sizes}; give the camera of this image size")
    if not camera.width and camera.is_perspective() and (other := size_behind(camera.calibration_matrix(), size)):
        sizes = "about {}x{}, but the image is {}x{}".format(*other, *size)
        object_to(f"{photo}: the camera is for another image size: {sizes}")


def check_truth(poses: Mapping[str, Pose], truth: Mapping[str, Pose], source: object, same_frame: bool) -> None:
    """Refuses true poses that agree with the estimated ones only when read another way."""
    names = [name for name in poses if name in truth and np.isfinite(truth[name]).all()][:200]

    def error(slip: Slip) -> float:
        turns = Rotation.from_matrix([slip(truth[name])[:3, :3].T @ poses[name][:3, :3] for name in names])
        return float(np.degrees(np.median((turns if same_frame else turns * turns.mean().inv()).magnitude())))

    if len(names) > (0 if same_frame else 2) and (given := error(Slip())) > 2:
        slip = min(pose_slips(quaternions=True), key=lambda slip: slip.weighed(error(slip)))
        if 5 * error(slip) < min(given, 25):
            object_to(f"{source}: the poses contradict the photos. It seems that {' and '.join(slip.causes())}")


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
        lines.append(format_row([PurePosixPath(name).name if bare else name, *(f"{x:.9g}" for x in values)]))
    write_text(path, "".join(lines))
