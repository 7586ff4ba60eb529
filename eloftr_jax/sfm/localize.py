"""The poses of query photos in a map."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pycolmap

from eloftr_jax.matcher import Matcher
from eloftr_jax.matches import Matches
from eloftr_jax.ops.geometry import Pose, pose_distance
from eloftr_jax.sfm.cameras import COLMAP_OFFSET, as_matrix
from eloftr_jax.sfm.collect import match_all, network_pixel, verified
from eloftr_jax.sfm.maps import MapView
from eloftr_jax.sfm.tracks import ImagePair, Keypoints, build_tracks

# The paper's: metres and degrees.
THRESHOLDS = ((0.25, 2), (0.5, 5), (1.0, 10))
_MIN_INLIERS = 12


class Query(NamedTuple):
    image: Path
    camera: pycolmap.Camera
    candidates: Sequence[str]  # the map's images to match it with


class Localisation(NamedTuple):
    poses: dict[str, Pose]  # world to camera, for the queries that could be placed
    matches: dict[ImagePair, Matches]
    keypoints: dict[str, Keypoints]


def localize(
    queries: Mapping[str, Query],
    views: Mapping[str, MapView],
    matcher: Matcher,
    max_error: float,
    max_keypoints: int = 0,
) -> Localisation:
    """`max_error` is RANSAC's, in the network's pixels. With `max_keypoints`, matches are also merged, for hloc."""
    pairs = [(name, other) for name, query in queries.items() for other in dict.fromkeys(query.candidates)]
    raw = dict(zip(pairs, match_all(matcher, [(queries[q].image, views[v].image) for q, v in pairs]), strict=True))
    paths = {v: views[v].image for _, v in pairs} | {name: query.image for name, query in queries.items()}
    pixel = {name: network_pixel(path, matcher) for name, path in paths.items()}
    good = {(q, v): verified(found, max(pixel[q], pixel[v])) for (q, v), found in raw.items()}

    poses = {}
    for name, query in queries.items():
        lifted = [views[v].lift(good[name, v], max(pixel[name], pixel[v])) for v in dict.fromkeys(query.candidates)]
        if sum(len(points) for points, _ in lifted) < _MIN_INLIERS:
            continue
        points, xyz = (np.concatenate(parts).astype(float) for parts in zip(*lifted, strict=True))
        options = pycolmap.AbsolutePoseEstimationOptions(
            ransac={"max_error": max_error * pixel[name], "random_seed": 0}
        )
        result = pycolmap.estimate_and_refine_absolute_pose(points + COLMAP_OFFSET, xyz, query.camera, options)
        if result and result["num_inliers"] >= _MIN_INLIERS:
            poses[name] = as_matrix(result["cam_from_world"])
    return Localisation(poses, raw, build_tracks(good, pixel, max_keypoints))


def pose_errors(poses: Mapping[str, Pose], truth: Mapping[str, Pose]) -> dict[str, tuple[float, float]]:
    """Distance and degrees for every query of `truth`. One that was not placed is infinitely wrong."""
    return {name: pose_distance(poses[name], T) if name in poses else (np.inf, np.inf) for name, T in truth.items()}


def recalls(errors: Mapping[str, tuple[float, float]]) -> list[float]:
    """The percentage within each of `THRESHOLDS`."""
    table = np.array(list(errors.values()))
    return [float(100 * (table <= limits).all(axis=1).mean()) for limits in THRESHOLDS]
