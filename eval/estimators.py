"""`eloftr_jax.geometry` beside PoseLib and OpenCV, on the same matches: the AUC, and the time for one estimate.

python -m eval.estimators [--pairs pairs_with_gt.txt --images DIR] [--hpatches DIR] [--problems 200]

Real pairs are matched by the bundled model and by SIFT, at 640 pixels. Generated problems have 500 matches.
"""

import argparse
import hashlib
import itertools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cv2
import jax
import numpy as np

from eloftr_jax import Matcher, Matches, evaluate, geometry
from eloftr_jax.evaluation.estimators import estimate_homography, estimate_pose
from eloftr_jax.evaluation.metrics import auc, corner_error, pose_error
from eloftr_jax.io.printing import format_table
from eloftr_jax.matches import with_padding
from eloftr_jax.ops.geometry import pose
from eval.two_view_problems import SIZE, K, Problem, problem

_ESTIMATORS = "jax", "lo-ransac", "ransac"
_NAMES = "ours", "PoseLib", "OpenCV"


def sift(image0: np.ndarray, image1: np.ndarray) -> Matches:
    (a, x), (b, y) = (cv2.SIFT.create(4000).detectAndCompute(image, None) for image in (image0, image1))
    kept = [(m, other) for m, other in cv2.BFMatcher().knnMatch(x, y, 2) if m.distance < 0.85 * other.distance]
    ends = np.reshape([(a[m.queryIdx].pt, b[m.trainIdx].pt) for m, _ in kept], (-1, 2, 2))
    return Matches(ends[:, 0], ends[:, 1], np.array([1 - m.distance / other.distance for m, other in kept]))


def remembered(match: Callable[..., Matches]) -> Callable[..., Matches]:
    known: dict[bytes, Matches] = {}

    def call(image0: np.ndarray, image1: np.ndarray) -> Matches:
        if (key := hashlib.sha256(image0.tobytes() + image1.tobytes()).digest()) not in known:
            known[key] = match(image0, image1)
        return known[key]

    return call


def on_real_pairs(task: str, px: int, **where: Any) -> list[list[Any]]:
    """The time includes the scoring, with one thread for the host's estimators."""
    methods = {"bundled": remembered(Matcher(search=False).match), "SIFT": remembered(sift)}
    settings = [f"scoring.{key}={px}" for key in ("ransac_px", "lo_ransac_px")] + ["scoring.pixels=resized"]
    settings += ["scoring.shuffles=5", *(["resize.max_size=640"] if task == "pose" else [])]
    evaluate(methods, task, overrides=settings, **where)  # From here on, matching takes no time.
    runs = [
        evaluate(methods, task, estimator=x, overrides=settings, workers=1, **where)["methods"] for x in _ESTIMATORS
    ]
    return [
        [
            f"{task}, {name}",
            *(" / ".join(f"{run[name][key]:.1f}" for key in run[name]["intervals"]) for run in runs),
            *(1000 * run[name]["time"]["seconds_per_pair"] / 5 for run in runs),
        ]
        for name in methods
    ]


def on_problems(problems: list[Problem], planar: bool) -> list[Any]:
    def ours() -> list[Any]:
        found, key = with_padding([p.found for p in problems]), jax.random.key(0)
        if planar:
            return [
                H if valid else None
                for H, _, valid in zip(*jax.device_get(geometry.homography(key, found)), strict=True)
            ]
        poses = jax.device_get(geometry.relative_pose(key, found, K, K))
        return [pose(R, t) if valid else None for R, t, _, valid in zip(*poses, strict=True)]

    def theirs(name: str) -> list[Any]:
        ends = [(p.found.keypoints0.astype(float), p.found.keypoints1.astype(float)) for p in problems]
        return [estimate_homography(*x, name, 3) if planar else estimate_pose(x[0], x[1], K, K, name, 1) for x in ends]

    ours()
    areas, times = [], []
    for name in _ESTIMATORS:
        started = time.perf_counter()
        models = zip(ours() if name == "jax" else theirs(name), problems, strict=True)
        times.append(1000 * (time.perf_counter() - started) / len(problems))
        errors = np.array([corner_error(M, p.H_0to1, SIZE) if planar else pose_error(M, p.T_0to1) for M, p in models])
        areas.append(" / ".join(f"{auc(errors, limit):.1f}" for limit in ((3, 5, 10) if planar else (5, 10, 20))))
    return [*areas, *times]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in ("pairs", "images", "hpatches"):
        parser.add_argument(f"--{name}", type=Path)
    parser.add_argument("--problems", type=int, default=200)
    args, rows = parser.parse_args(), []
    rows += on_real_pairs("pose", 1, pairs=args.pairs, images=args.images) if args.pairs else []
    rows += on_real_pairs("hpatches", 3, images=args.hpatches) if args.hpatches else []
    kinds: Any = ("general", False), ("forward", False), ("planar", False), ("planar", True)
    for (scene, planar), inliers in itertools.product(kinds, (0.6, 0.25) if args.problems else ()):
        problems = [problem(seed, scene, inliers=inliers) for seed in range(args.problems)]
        rows.append(
            [f"{'homography' if planar else f'{scene} pose'}, {inliers:.0%} inliers", *on_problems(problems, planar)]
        )
    print(format_table(["", *(f"AUC, {name}" for name in _NAMES), *(f"ms, {name}" for name in _NAMES)], rows))


if __name__ == "__main__":
    main()
