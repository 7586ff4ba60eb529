"""Relative pose and homography from matches, by OpenCV or PoseLib. None means that nothing was found."""

import cv2
import numpy as np

from eloftr_jax.ops.geometry import Matrix3, Points, Pose, pose, transform

_CONFIDENCE = 0.99999
_LO_ITERATIONS = 10000
# In baselines. The authors pass 1e9, but as another argument, so OpenCV's default is what they really use.
_FARTHEST = 50


def estimate_pose(points0: Points, points1: Points, K0: Matrix3, K1: Matrix3, estimator: str, px: float) -> Pose | None:
    if len(points0) < 5:
        return None
    if estimator == "lo-ransac":
        import poselib

        cameras = [
            {"model": "PINHOLE", "width": 0, "height": 0, "params": K[[0, 1, 0, 1], [0, 1, 2, 2]]} for K in (K0, K1)
        ]
        options = {"max_epipolar_error": px, "max_iterations": _LO_ITERATIONS}
        found, _ = poselib.estimate_relative_pose(points0, points1, *cameras, options)
        return pose(found.R, found.t) if np.any(found.t) else None

    rays0, rays1 = transform(np.linalg.inv(K0), points0), transform(np.linalg.inv(K1), points1)
    threshold = px / np.mean([K0[0, 0], K1[1, 1]])  # The authors' choice of focal lengths.
    try:
        candidates, inliers = cv2.findEssentialMat(rays0, rays1, np.eye(3), cv2.RANSAC, _CONFIDENCE, float(threshold))
    except cv2.error:  # It gives up at a degenerate sample, such as five matches that share a point.
        first0, first1 = (np.unique(x, axis=0, return_index=True)[1] for x in (points0, points1))
        kept = np.intersect1d(first0, first1)
        return estimate_pose(points0[kept], points1[kept], K0, K1, estimator, px) if len(kept) < len(points0) else None
    if candidates is None:
        return None
    # Of the solutions, take the one with the most points in front of both cameras.
    solutions = [
        cv2.recoverPose(E, rays0, rays1, np.eye(3), distanceThresh=_FARTHEST, mask=inliers.copy())[:3]
        for E in candidates.reshape(-1, 3, 3)
    ]
    count, R, t = max(solutions, key=lambda solution: solution[0])
    return pose(R, t) if count else None


def estimate_homography(points0: Points, points1: Points, estimator: str, px: float) -> Matrix3 | None:
    if len(points0) < 4:
        return None
    if estimator == "lo-ransac":
        import poselib

        H, info = poselib.estimate_homography(
            points0, points1, {"max_reproj_error": px, "max_iterations": _LO_ITERATIONS}
        )
        return H if info["num_inliers"] else None
    return cv2.findHomography(points0, points1, cv2.RANSAC, px)[0]
