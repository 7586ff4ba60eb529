"""A COLMAP model and its photos to a prepared set: undistorted views, with depth, paired by the points they share."""

import functools
from pathlib import Path
from typing import NamedTuple, cast

import cv2
import numpy as np
import pycolmap
import scipy.sparse
from jaxtyping import Float

from eloftr_jax.data.colmap_checks import check_model
from eloftr_jax.data.depth import Depth, encode_depth
from eloftr_jax.data.photos import encode_png
from eloftr_jax.data.shards import Options, Table, check_output, write_store
from eloftr_jax.data.store import PAIR, Record
from eloftr_jax.data.triangulation import Camera, MatchAll, depth_from_matches
from eloftr_jax.errors import InputError
from eloftr_jax.io.colmap import COLMAP_OFFSET, as_matrix, model_folder, read_model
from eloftr_jax.io.files import PathLike, children, read_bytes, require_files, stamp
from eloftr_jax.io.images import Reading, load, resize
from eloftr_jax.io.levels import Shown
from eloftr_jax.ops.geometry import camera_centre, homogeneous, resize_matrix, transform

_MIN_SHARED = 15
_NEIGHBOURS = 5
# Degrees between two views' rays, below which their matches say little about depth.
_PARALLAX = 4.0


class _View(NamedTuple):
    photo: Shown
    camera: Camera
    source: Float[np.ndarray, "h w 2"]  # each pixel's place in the file, as a share of its sides


def prepare_colmap(
    folder: Path,
    root: Path,
    output: PathLike,
    match_all: MatchAll,
    max_size: int,
    depth_maps: Path | None = None,
    options: Options = Options(),
    settings: object = None,
) -> None:
    """Depth comes from COLMAP's maps where they exist, and elsewhere from `match_all`, which `settings` describe."""
    check_output(output)
    model = read_model(folder)
    images = sorted((image for image in model.images.values() if image.has_pose), key=lambda image: image.name)
    if not all(camera.is_perspective() for camera in model.cameras.values()):
        raise InputError(
            f"{folder}: a 360-degree camera has no pinhole view to train on; cut its photos into such views"
        )
    check_model(model, root, folder)
    if depth_maps and not depth_maps.is_dir():
        raise InputError(f"{depth_maps}: no such folder")
    places = (
        [depth_maps] if depth_maps else [up / "stereo/depth_maps" for up in (folder, *folder.absolute().parents[:2])]
    )
    if not options.skip_bad:
        require_files((root / image.name for image in images), "; --skip-bad leaves such out")

    seen = [np.array([point.point3D_id for point in image.get_observation_points2D()], int) for image in images]
    shared = _shared_points(seen)
    if not (pairs := scipy.sparse.triu(shared >= _MIN_SHARED, 1).tocoo()).nnz:
        raise InputError(f"{folder}: no two images share {_MIN_SHARED} points")
    counts = shared.diagonal()
    overlap = np.ravel(shared[pairs.row, pairs.col]) / np.minimum(counts[pairs.row], counts[pairs.col])
    centres = np.array([camera_centre(as_matrix(image.cam_from_world())) for image in images])

    @functools.lru_cache(4 * _NEIGHBOURS)
    def view(i: int) -> _View:
        return _undistorted(images[i], root / images[i].name, max_size)

    def partners(i: int) -> list[_View]:
        middle = np.median([model.points3D[point].xyz for point in seen[i].tolist()] or [centres[i] + 1], axis=0)
        parallax = np.degrees(np.linalg.norm(centres - centres[i], axis=1) / np.linalg.norm(middle - centres[i]))
        worth = shared[[i]].toarray()[0] * np.minimum(parallax / _PARALLAX, 1) ** 2
        found = []
        for j in np.argsort(-worth)[: min(_NEIGHBOURS, np.count_nonzero(worth))].tolist():
            try:
                found.append(view(j))
            except InputError:  # It is reported in its own turn.
                continue
        return found

    def depth_map(i: int) -> Path | None:
        maps = (place / f"{images[i].name}.{kind}.bin" for kind in ("geometric", "photometric") for place in places)
        return next(filter(Path.exists, maps), None)

    of_model = [stamp(path) for path in children(model_folder(folder)) if path.is_file()]

    def made_from(i: int) -> object:
        return max_size, settings, of_model, [(str(x), stamp(x)) for x in (root / images[i].name, depth_map(i)) if x]

    def record(i: int) -> Record:
        own, name = view(i), images[i].name
        if path := depth_map(i):
            depth = _sampled(read_depth_map(path), own.source)
        else:
            others = partners(i)
            found = match_all([(own.photo, other.photo) for other in others])
            depth = depth_from_matches(
                own.photo.shape[:2], own.camera, zip((o.camera for o in others), found, strict=True)
            )
        depth[(np.abs(own.source - 0.5) > 0.5).any(axis=2)] = 0
        image = encode_png(own.photo)
        return {"name": name, "image": image, "depth": encode_depth(depth), "K": own.camera.K, "pose": own.camera.pose}

    name = folder.absolute().name
    table = Table(name, name, np.rec.fromarrays([pairs.row, pairs.col, overlap], dtype=PAIR))
    write_store(output, [str(root / image.name) for image in images], record, made_from, [table], options)


def _shared_points(seen: list[np.ndarray]) -> scipy.sparse.csr_matrix:
    """For every two images."""
    points = np.unique(np.concatenate([[], *seen]), return_inverse=True)[1]
    images = np.repeat(np.arange(len(seen)), [len(ids) for ids in seen]).astype(int)
    shape = len(seen), points.max(initial=0) + 1
    sees = (scipy.sparse.csr_matrix((np.ones(len(points)), (images, points)), shape) > 0).astype(np.int32)
    return sees @ sees.T


def _undistorted(image: pycolmap.Image, path: Path, max_size: int) -> _View:
    """As a pinhole camera of the same focal length would see it. The file may be a smaller or larger copy."""
    photo, camera = (
        load(path, None, image.name, Reading(exif=False, channels=3)).pixels,
        cast(pycolmap.Camera, image.camera),
    )
    calibrated = camera.width, camera.height
    if abs(photo.shape[1] * camera.height / (len(photo) * camera.width) - 1) > 0.01:
        raise InputError(
            f"{path}: the photo is {photo.shape[1]}x{len(photo)}, but its camera is {camera.width}x{camera.height}"
        )
    scale = min(max_size, max(photo.shape)) / max(calibrated)
    size = round(scale * camera.width), round(scale * camera.height)
    K = camera.calibration_matrix()
    K[:2, 2] -= COLMAP_OFFSET
    K = resize_matrix(calibrated, size) @ K
    pixels = np.mgrid[: size[1], : size[0]][::-1].reshape(2, -1).T
    source = (
        camera.img_from_cam(homogeneous(transform(np.linalg.inv(K), pixels))).reshape(size[1], size[0], 2) / calibrated
    )
    source = np.nan_to_num(source, nan=-1).astype(np.float32)
    where = (source * size - COLMAP_OFFSET).astype(np.float32)
    photo = cv2.remap(
        resize(photo, size), where[..., 0], where[..., 1], cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE
    )
    return _View(np.clip(photo, 0, 1), Camera(K, as_matrix(image.cam_from_world())), source)


def _sampled(depth: Depth, source: Float[np.ndarray, "h w 2"]) -> Depth:
    x, y = np.moveaxis(np.clip(source * depth.shape[::-1], 0, np.array(depth.shape[::-1]) - 1).astype(int), 2, 0)
    return np.maximum(np.nan_to_num(depth[y, x], posinf=0), 0)


def read_depth_map(path: Path) -> Depth:
    """COLMAP's form: `width&height&channels&`, then float32 values row by row."""
    try:
        width, height, channels, data = read_bytes(path).split(b"&", 3)
        return np.frombuffer(data, "<f4").reshape(int(channels), int(height), int(width))[0]
    except ValueError:
        raise InputError(f"{path}: not a whole COLMAP depth map") from None
