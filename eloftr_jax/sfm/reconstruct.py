"""A folder of photos to a COLMAP model."""

import json
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pycolmap

from eloftr_jax.data.checking import object_to
from eloftr_jax.data.colmap_checks import check_model
from eloftr_jax.errors import InputError, require
from eloftr_jax.io.colmap import model_folder, read_model, write_model
from eloftr_jax.io.files import PathLike, children, remove
from eloftr_jax.io.images import list_images
from eloftr_jax.io.ledger import Ledger
from eloftr_jax.io.locations import require_local
from eloftr_jax.matcher import Matcher
from eloftr_jax.runtime import hosts
from eloftr_jax.sfm import colmap, database
from eloftr_jax.sfm.cameras import MODELS, check_truth, look_up, read_calibrations
from eloftr_jax.sfm.collect import Collection, ImagePair
from eloftr_jax.sfm.hloc import NAMES, has_photos, write_hloc
from eloftr_jax.sfm.pairs import choose_pairs, distinct, warn_of_strangers
from eloftr_jax.sfm.parallax import lacks_parallax, stood_still
from eloftr_jax.sfm.picture import draw_model, write_points
from eloftr_jax.sfm.tracks import build_tracks, shared

VERSION = 1
_OUTPUTS = (*NAMES, "database.db", "sparse", "sparse.previous", "points.ply", "model.png", "report.json")


def reconstruct(
    root: Path,
    output: Path,
    matcher: Matcher,
    pairs: Sequence[ImagePair] | None = None,
    *,
    intrinsics: Path | None = None,
    truth: Path | None = None,
    single_camera: bool = False,
    max_keypoints: int = 2048,
    neighbours: int | None = None,
    sequential: int | None = None,
    poses: Path | None = None,
    masks: Path | None = None,
    camera_model: str | None = None,
    inputs: Sequence[PathLike | None] = (),
    overwrite: bool = False,
) -> dict[str, Any] | None:
    """Writes hloc's files, database.db, the model in sparse/ and report.json, which the first host returns.

    With `poses`, a COLMAP model, its cameras stay as they are and only the points are made anew. `inputs` are other
    files that the job has read.
    """
    rules = {
        "--max-keypoints, --neighbours and --sequential must be positive": all(
            n is None or n > 0 for n in (max_keypoints, neighbours, sequential)
        ),
        "give --pairs, or --neighbours and --sequential": pairs is None or not (neighbours or sequential),
        "--poses brings its own cameras": not (poses and (intrinsics or single_camera or camera_model)),
        f"--camera-model must be one of {', '.join(MODELS)}": camera_model in (None, *MODELS),
        "the output would replace the model of --poses": not poses
        or output.resolve() not in (poses.resolve(), poses.resolve().parent),
    }
    require("", rules)
    store, known = require_local(output, "COLMAP writes there") / "pairs", read_model(poses) if poses else None
    names, pairs = _names(root, [output / "model.png", masks], pairs, known, poses)
    cameras, true_poses = _known(intrinsics, root, names, "camera"), _known(truth, root, names, "pose")
    photos = Collection({name: root / name for name in names}, matcher, store, masks)
    ledger = Ledger(output, "reconstruct", (photo.digest for photo in photos.photos.values()))
    read = [*inputs, intrinsics, truth, *photos.files, *(children(model_folder(poses)) if poses else ())]
    ledger.check([output / name for name in _OUTPUTS], read, overwrite, lambda: _is_earlier_run(output, names))
    if known and poses:
        check_model(known, root, poses)
    hosts.require_shared(output)

    with database.readable_photos(photos) as folder:
        path = folder / ".database.db"
        if known:
            known_cameras = database.add_posed_images(path, known, photos)
        else:
            database.add_images(path, folder, photos, cameras, single_camera, camera_model)
        pairs = pairs or choose_pairs(photos, neighbours, sequential, known)
        photos.match(pairs)
        if not hosts.leave():
            return None
        if stood_still(known) if known else lacks_parallax(photos, photos.verified(pairs)):
            object_to(f"{root}: the photos show no parallax, so they have no depth; the camera only turned")

        pixel = {name: photo.pixel for name, photo in photos.photos.items()}
        tracks = build_tracks(photos.verified(pairs), pixel, max_keypoints)
        points = {name: keypoints.points for name, keypoints in tracks.items()}
        with ledger.staging(output, lambda: _put_aside(output)) as stage:
            write_hloc(stage, points, photos.raw(pairs), lambda pair: shared(tracks[pair[0]], tracks[pair[1]]))
            database.add_matches(path, tracks, pairs)
            shutil.copyfile(path, stage / "database.db")
            if not known:
                model = colmap.map_images(path, folder, len(names), fixed_cameras=len(cameras) == len(names))
            else:
                model = colmap.triangulate(path, folder, known_cameras)
            report = {
                "version": VERSION,
                "images": len(names),
                "pairs": len(pairs),
                "registered": 0,
                "unregistered": names,
            }
            if model:
                check_truth(colmap.registered_poses(model), true_poses, truth, same_frame=False)
                report |= _measure(model, names, true_poses)
                write_model(model, stage / "sparse")
                write_points(model, stage / "points.ply")
                draw_model(model, stage / "model.png")
            (stage / "report.json").write_text(json.dumps(report, indent=1))
    return report


def _is_earlier_run(output: Path, names: Sequence[str]) -> bool:
    return (output / "report.json").is_file() and has_photos(output, names)


def _names(
    root: Path,
    not_photos: Sequence[Path | None],
    pairs: Sequence[ImagePair] | None,
    known: pycolmap.Reconstruction | None,
    source: Path | None,
) -> tuple[list[str], list[ImagePair]]:
    """The photos to use, and the listed pairs that can be."""
    posed = {image.name for image in known.images.values() if image.has_pose} if known else None
    usable = distinct(pairs or ())
    if posed is not None:
        strangers = set(warn_of_strangers((name for pair in usable for name in pair), posed, str(source)))
        usable = [pair for pair in usable if not strangers & set(pair)]
    if pairs is not None:
        names = {name for pair in usable for name in pair}
    else:  # The output and the masks may lie among the photos.
        apart = [path.resolve() for path in not_photos if path and not root.resolve().is_relative_to(path.resolve())]
        names = posed or {x for x in list_images(root) if not any(map((root / x).resolve().is_relative_to, apart))}
    require(str(root), {"needs two different images at least": len(names) > 1})
    return sorted(names), usable


def _measure(model: pycolmap.Reconstruction, names: Sequence[str], truth: dict[str, Any]) -> dict[str, Any]:
    errors, registered = colmap.align(model, truth), colmap.registered_poses(model)
    report = {
        "registered": len(registered),
        "unregistered": [name for name in names if name not in registered],
        "points": model.num_points3D(),
        "mean_track_length": model.compute_mean_track_length(),
        "mean_reprojection_error": model.compute_mean_reprojection_error(),
    }
    if errors:
        distance, degrees = np.median(list(errors.values()), axis=0).tolist()
        report |= {"median_position_error": distance, "median_rotation_error": degrees, "camera_errors": errors}
    return report


def _put_aside(output: Path) -> None:
    """The model before becomes sparse.previous."""
    if (output / "sparse").exists():
        remove(output / "sparse.previous")
        (output / "sparse").rename(output / "sparse.previous")
    for name in ("points.ply", "model.png"):
        remove(output / name)


def _known(path: Path | None, root: Path, names: Sequence[str], field: str) -> dict[str, Any]:
    if path is None:
        return {}
    table = read_calibrations(path, root)
    found = {name: getattr(look_up(table, root / name), field, None) for name in names}
    if all(value is None for value in found.values()):
        raise InputError(f"{path}: has no {field} for any image, such as {names[0]}")
    return {name: value for name, value in found.items() if value is not None}
