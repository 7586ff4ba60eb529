"""A folder of photos to a COLMAP model."""

import itertools
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from eloftr_jax.errors import InputError, require
from eloftr_jax.io.files import atomic, require_files, require_new_folder, write_text
from eloftr_jax.io.images import list_images
from eloftr_jax.matcher import Matcher
from eloftr_jax.sfm import colmap
from eloftr_jax.sfm.cameras import look_up, read_calibrations
from eloftr_jax.sfm.collect import match_all, network_pixel, verified
from eloftr_jax.sfm.hloc import write_hloc
from eloftr_jax.sfm.tracks import ImagePair, build_tracks

VERSION = 1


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
) -> dict[str, Any]:
    """Writes hloc's files, database.db, the binary model in sparse/ and report.json, which it returns.

    `matcher` must have `exif=False`. Without `pairs`, every two images are matched.
    """
    pairs = _distinct(itertools.combinations(list_images(root), 2) if pairs is None else pairs)
    require(
        str(root),
        {"needs two different images at least": bool(pairs), "max_keypoints must be positive": max_keypoints > 0},
    )
    names = sorted({name for pair in pairs for name in pair})
    require_files(root / name for name in names)
    require_new_folder(output / "sparse")
    cameras, poses = _known(intrinsics, root, names, "camera"), _known(truth, root, names, "pose")

    pixel = {name: network_pixel(root / name, matcher) for name in names}
    raw = dict(zip(pairs, match_all(matcher, [(root / a, root / b) for a, b in pairs]), strict=True))
    good = {(a, b): verified(found, max(pixel[a], pixel[b])) for (a, b), found in raw.items()}
    keypoints = build_tracks(good, pixel, max_keypoints)
    write_hloc(output, keypoints, raw)
    with atomic(output / "database.db") as scratch:
        colmap.write_database(scratch, root, keypoints, pairs, cameras, single_camera)

    report: dict[str, Any] = {"version": VERSION, "images": len(names), "registered": 0, "unregistered": names}
    if model := colmap.map_images(output / "database.db", root, len(names), fixed_cameras=len(cameras) == len(names)):
        errors = colmap.align(model, poses)
        registered = colmap.registered_poses(model)
        report |= {
            "registered": len(registered),
            "unregistered": [name for name in names if name not in registered],
            "points": model.num_points3D(),
            "mean_track_length": model.compute_mean_track_length(),
            "mean_reprojection_error": model.compute_mean_reprojection_error(),
        }
        if errors:
            distance, degrees = np.median(list(errors.values()), axis=0).tolist()
            report |= {"median_position_error": distance, "median_rotation_error": degrees, "camera_errors": errors}
        with atomic(output / "sparse") as scratch:
            scratch.mkdir()
            model.write_binary(scratch)
    write_text(output / "report.json", json.dumps(report, indent=1))
    return report


def _distinct(pairs: Iterable[ImagePair]) -> list[ImagePair]:
    """Without repeats, in either order, and without an image paired with itself."""
    first: dict[frozenset[str], ImagePair] = {}
    for a, b in pairs:
        if a != b:
            first.setdefault(frozenset((a, b)), (a, b))
    return list(first.values())


def _known(path: Path | None, root: Path, names: Sequence[str], field: str) -> dict[str, Any]:
    if path is None:
        return {}
    table = read_calibrations(path)
    found = {name: getattr(look_up(table, root / name), field, None) for name in names}
    if all(value is None for value in found.values()):
        raise InputError(f"{path}: has no {field} for any image, such as {names[0]}")
    return {name: value for name, value in found.items() if value is not None}
