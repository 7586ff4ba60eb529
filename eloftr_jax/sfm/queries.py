"""Query lists: which photos to localise, with which cameras, against which of the map's images."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from eloftr_jax.data import rgbd
from eloftr_jax.data.conventions import Convention
from eloftr_jax.errors import InputError
from eloftr_jax.io.files import read_bytes
from eloftr_jax.io.images import stored_size
from eloftr_jax.io.lists import read_pairs
from eloftr_jax.ops.geometry import Pose
from eloftr_jax.sfm.cameras import check_camera, look_up, pinhole, read_calibrations
from eloftr_jax.sfm.localize import Query
from eloftr_jax.sfm.maps import MapView
from eloftr_jax.sfm.pairs import warn_of_strangers


def read_queries(
    path: Path, root: Path, views: Mapping[str, MapView], pairs: Path | None, focal: float | None
) -> dict[str, Query]:
    """A query without a camera takes `focal`, or else the map's camera if it has just one."""
    listed = read_calibrations(path, root)
    files = {(root / name).resolve() for name in listed}
    candidates: dict[str, list[str]] = {name: [] for name in listed}
    named = [(name, other) for name, other in read_pairs(pairs, root) if name in listed] if pairs else []
    for name, other in named:
        candidates[name] += [other] if other in views else []
    if pairs and not any(candidates.values()):
        raise InputError(
            f"{pairs}: pairs no query of {path} with an image of the map, such as {next(iter(views), None)}"
        )
    if pairs and (lonely := sorted(listed.keys() - {name for name, _ in named})):
        raise InputError(f"{pairs}: {lonely[0]} has no image of the map to be matched with")
    if not pairs and all(view.image.resolve() in files for view in views.values()):
        raise InputError(f"{path}: every image of the map is a query, so none is left to match with")
    warn_of_strangers((other for _, other in named), views, pairs or path)

    shared = {tuple(view.camera.params): view.camera for view in views.values() if view.camera}
    queries = {}
    for name, (camera, _) in listed.items():
        width, height = stored_size(read_bytes(root / name), str(root / name))
        if camera is None and focal:
            camera = pinhole(np.array([[focal, 0, (width - 1) / 2], [0, focal, (height - 1) / 2], [0, 0, 1]]))
        if camera is None and len(shared) != 1:
            raise InputError(f"{path}: {name} has no camera; add one to its line, or pass --focal")
        check_camera(camera := camera or next(iter(shared.values())), (width, height), root / name)
        queries[name] = Query(root / name, camera, candidates[name] if pairs else None)
    return queries


def true_poses(
    queries: Mapping[str, Query], path: Path, frames: Path | None, convention: Convention
) -> dict[str, Pose]:
    """From the calibration file `path`, or else from the pose files of the RGB-D folder `frames`."""
    table = {name: entry.pose for name, entry in read_calibrations(path).items() if entry.pose is not None}
    if not table and frames and (frames / rgbd.INTRINSICS).exists():
        files = {query.image.resolve() for query in queries.values()}
        table = {
            name: f.world_to_camera()
            for name, f in rgbd.read_frames(frames, convention).items()
            if f.image.resolve() in files
        }
    return {name: T for name, query in queries.items() if (T := look_up(table, query.image)) is not None}
