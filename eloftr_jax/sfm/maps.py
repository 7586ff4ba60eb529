"""What queries are localised against. A map turns matches with one of its images into 2D-3D ones."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pycolmap
import scipy.io
from jaxtyping import Float, Int

from eloftr_jax.data import rgbd
from eloftr_jax.data.colmap_checks import check_model
from eloftr_jax.data.conventions import Convention
from eloftr_jax.data.scenes import Frame
from eloftr_jax.errors import InputError
from eloftr_jax.io.colmap import COLMAP_OFFSET, read_model
from eloftr_jax.io.files import read_bytes, read_text
from eloftr_jax.io.images import stored_size
from eloftr_jax.io.tables import Row
from eloftr_jax.matches import Matches
from eloftr_jax.ops.geometry import Points, move, resize_matrix, transform, unproject
from eloftr_jax.ops.transfer import transfer
from eloftr_jax.sfm.cameras import pinhole

Xyz = Float[np.ndarray, "n 3"]


class Lifted(NamedTuple):
    points: Points  # in the query
    xyz: Xyz
    # In a COLMAP model: each one's index among the map image's `points2D`, and the id of its point.
    observed: Int[np.ndarray, "n 2"] | None = None


class MapView(NamedTuple):
    image: Path
    camera: pycolmap.Camera | None
    # From matches (query first) and the size of a network pixel.
    lift: Callable[[Matches, float], Lifted]
    # In a COLMAP model: gives its `points2D`, in our convention.
    keypoints: Callable[[], Points] | None = None


def colmap_map(folder: Path, root: Path) -> dict[str, MapView]:
    """Any model will do, whatever its keypoints: its observations are carried into the query."""
    model = read_model(folder)
    if not model.num_points3D():
        raise InputError(f"{folder}: the model has no points; `eloftr reconstruct --poses` triangulates some")
    check_model(model, root, folder)

    def keypoints(image_id: int) -> Points:
        return np.array([point.xy for point in model.images[image_id].points2D]).reshape(-1, 2) - COLMAP_OFFSET

    def lift(image_id: int, found: Matches, pixel: float) -> Lifted:
        points = list(model.images[image_id].points2D) if len(found) else []
        observed = np.array([(i, p.point3D_id) for i, p in enumerate(points) if p.has_point3D()], int).reshape(-1, 2)
        landed, trusted = transfer(found.keypoints1, found.keypoints0, keypoints(image_id)[observed[:, 0]], pixel)
        xyz = np.array([model.points3D[point].xyz for point in observed[trusted, 1].tolist()]).reshape(-1, 3)
        return Lifted(landed[trusted], xyz, observed[trusted])

    return {
        image.name: MapView(
            root / image.name, model.cameras[image.camera_id], partial(lift, number), partial(keypoints, number)
        )
        for number, image in model.images.items()
        if image.has_pose
    }


def rgbd_map(folder: Path, convention: Convention = Convention()) -> dict[str, MapView]:
    """A folder in the layout of 7-Scenes, or InLoc's with its database/cutouts."""
    if (folder / rgbd.INTRINSICS).exists():
        frames = rgbd.read_frames(folder, convention)
        rgbd.check_frames(list(frames.values()), folder)
        first = next(iter(frames.values()))
        camera = pinhole(first.K)
        camera.width, camera.height = stored_size(read_bytes(first.image), str(first.image))
        return {name: MapView(f.image, camera, partial(_lift_by_depth, f)) for name, f in frames.items()}
    cutouts = sorted(path.with_suffix("") for path in folder.glob("database/cutouts/*/*/*.mat"))
    if not cutouts:
        raise InputError(f"{folder}: has neither {rgbd.INTRINSICS} nor InLoc's database/cutouts")
    return {path.relative_to(folder).as_posix(): MapView(path, None, partial(_lift_by_scan, path)) for path in cutouts}


def _nearest(grid: Float[np.ndarray, "h w *c"], points: Points) -> Float[np.ndarray, "n *c"]:
    x, y = np.clip(np.rint(points), 0, [grid.shape[1] - 1, grid.shape[0] - 1]).astype(int).T
    return grid[y, x]


def _lift_by_depth(frame: Frame, found: Matches, pixel: float) -> Lifted:
    depth_map = frame.depth_map()
    to_depth = resize_matrix(
        stored_size(read_bytes(frame.image), str(frame.image)), (depth_map.shape[1], len(depth_map))
    )
    depth = _nearest(depth_map, transform(to_depth, found.keypoints1))
    xyz = move(np.linalg.inv(frame.world_to_camera()), unproject(frame.K, found.keypoints1, depth))
    known = (depth > 0) & np.isfinite(xyz).all(axis=1)
    return Lifted(found.keypoints0[known], xyz[known])


def _lift_by_scan(image: Path, found: Matches, pixel: float) -> Lifted:
    """Beside each cutout lie its points in the scanner's frame; lines 8 to 11 of a text file place the scanner."""
    scan, floor = image.parent, image.parents[1]
    placement = (
        floor.parents[1] / "alignments" / floor.name / "transformations" / f"{image.name[:3]}_trans_{scan.name}.txt"
    )
    fields = " ".join(read_text(placement).split("\n")[7:11]).split()
    values = Row(str(placement), fields).numbers(range(len(fields)))
    if len(values) != 16:
        raise InputError(f"{placement}: lines 8 to 11 should hold a 4x4 matrix")
    try:
        points = scipy.io.loadmat(f"{image}.mat")["XYZcut"]
    except (OSError, ValueError, KeyError, scipy.io.matlab.MatReadError) as error:
        raise InputError(f"{image}.mat: not a whole MATLAB file with XYZcut ({error})") from None
    xyz = move(values.reshape(4, 4), _nearest(points, found.keypoints1))
    known = np.isfinite(xyz).all(axis=1)
    return Lifted(found.keypoints0[known], xyz[known])
