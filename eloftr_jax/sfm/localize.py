"""The poses of query photos in a map."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pycolmap

from eloftr_jax.io.colmap import COLMAP_OFFSET, as_matrix
from eloftr_jax.matcher import Matcher
from eloftr_jax.ops.geometry import Points, Pose, pose_distance
from eloftr_jax.runtime import hosts
from eloftr_jax.sfm.cameras import check_camera, is_bent
from eloftr_jax.sfm.collect import Collection, ImagePair
from eloftr_jax.sfm.hloc import write_hloc
from eloftr_jax.sfm.maps import Lifted, MapView
from eloftr_jax.sfm.pairs import FEW, NEIGHBOURS
from eloftr_jax.sfm.retrieval import retrieve
from eloftr_jax.sfm.tracks import build_tracks, shared

# The paper's: metres and degrees.
THRESHOLDS = ((0.25, 2), (0.5, 5), (1.0, 10))
_MIN_INLIERS = 12
# In the network's pixels: how near two sightings of one point must land to be one keypoint.
_SAME = 3.0
_MOST_KEYPOINTS = 8192


class Query(NamedTuple):
    image: Path
    camera: pycolmap.Camera
    candidates: Sequence[str] | None  # the map's images to match it with, if they were listed


class Localiser:
    """Checks the photos on creation. The matches are kept in `folder`."""

    def __init__(
        self,
        queries: Mapping[str, Query],
        views: Mapping[str, MapView],
        matcher: Matcher,
        folder: Path,
        masks: Path | None = None,
    ) -> None:
        self._queries, self._views = queries, views
        files = {query.image.resolve() for query in queries.values()}
        unlisted = [name for name, query in queries.items() if query.candidates is None]
        others = [name for name, view in views.items() if view.image.resolve() not in files] if unlisted else []
        pairs = [(name, other) for name, query in queries.items() for other in dict.fromkeys(query.candidates or ())]
        paths = {name: views[name].image for name in (*others, *(other for _, other in pairs))}
        self.photos = Collection(paths | {name: query.image for name, query in queries.items()}, matcher, folder, masks)
        for name, photo in self.photos.photos.items():
            if camera := (queries.get(name) or views[name]).camera:
                check_camera(camera, photo.size, photo.path)
                self.photos.bent |= {name} if is_bent(camera) else set()
        self._pairs, self._unlisted, self._others = pairs, unlisted, others
        self._partners = {name: list[str]() for name in queries}

    def match(self, neighbours: int | None) -> None:
        """With all hosts."""
        pairs, unlisted, others = self._pairs, self._unlisted, self._others
        hosts.require_shared(self.photos.folder)
        if unlisted and (neighbours or len(others) > FEW):
            pairs += retrieve(self.photos, unlisted, others, neighbours or NEIGHBOURS)
        else:
            pairs += [(name, other) for name in unlisted for other in others]
        self.photos.match(pairs)
        for name, other in pairs:
            self._partners[name].append(other)

    def poses(self, max_error: float) -> dict[str, Pose]:
        """World to camera, for the queries that could be placed. `max_error` is RANSAC's, in the network's pixels."""
        poses = {}
        for name, query in self._queries.items():
            lifted = self._lifted(name).values()
            if sum(len(part.points) for part in lifted) < _MIN_INLIERS:
                continue
            points, xyz = (np.concatenate([part[i] for part in lifted]).astype(float) for i in (0, 1))
            ransac = {"max_error": max_error * self.photos.photos[name].pixel, "random_seed": 0}
            options = pycolmap.AbsolutePoseEstimationOptions(ransac=ransac)
            result = pycolmap.estimate_and_refine_absolute_pose(points + COLMAP_OFFSET, xyz, query.camera, options)
            if result and result["num_inliers"] >= _MIN_INLIERS:
                poses[name] = as_matrix(result["cam_from_world"])
        return poses

    def write_hloc(self, folder: Path) -> None:
        """hloc takes a match's index as one into the model's `points2D`, so those are the map images' keypoints."""
        raw, observed = self.photos.raw(self._pairs), {other: self._views[other].keypoints for _, other in self._pairs}
        if not all(observed.values()):
            pixel = {name: photo.pixel for name, photo in self.photos.photos.items()}
            tracks = build_tracks(self.photos.verified(self._pairs), pixel, _MOST_KEYPOINTS)
            points = {name: keypoints.points for name, keypoints in tracks.items()}
            return write_hloc(folder, points, raw, lambda pair: shared(tracks[pair[0]], tracks[pair[1]]))
        points = {name: read() for name, read in observed.items() if read}
        indices: dict[tuple[str, str], np.ndarray] = {}
        for name in self._queries:
            points[name], of_query = self._query_keypoints(name)
            indices |= of_query
        return write_hloc(folder, points, raw, indices.__getitem__)

    def _lifted(self, name: str) -> dict[str, Lifted]:
        good = self.photos.verified(self._pairs)
        return {v: self._views[v].lift(good[name, v], self.photos.pixel((name, v))) for v in self._partners[name]}

    def _query_keypoints(self, name: str) -> tuple[Points, dict[ImagePair, np.ndarray]]:
        """One for each of the model's points, where the first image to show it puts it; and each pair's matches."""
        lifted = {
            other: (part.points, part.observed)
            for other, part in self._lifted(name).items()
            if part.observed is not None
        }
        landed = np.concatenate([np.zeros((0, 2)), *(points for points, _ in lifted.values())])
        ids, first = np.unique(np.concatenate([[], *(seen[:, 1] for _, seen in lifted.values())]), return_index=True)
        indices = {}
        for other, (points, seen) in lifted.items():
            own = np.searchsorted(ids, seen[:, 1])
            near = np.linalg.norm(landed[first[own]] - points, axis=1) < _SAME * self.photos.pixel((name, other))
            indices[name, other] = np.column_stack([own, seen[:, 0]])[near].astype(np.int32)
        return landed[first], indices


def pose_errors(poses: Mapping[str, Pose], truth: Mapping[str, Pose]) -> dict[str, tuple[float, float]]:
    """Distance and degrees for every query of `truth`. One that was not placed is infinitely wrong."""
    return {name: pose_distance(poses[name], T) if name in poses else (np.inf, np.inf) for name, T in truth.items()}


def recalls(errors: Mapping[str, tuple[float, float]]) -> list[float]:
    """The percentage within each of `THRESHOLDS`."""
    table = np.array(list(errors.values()))
    return [float(100 * (table <= limits).all(axis=1).mean()) for limits in THRESHOLDS]
