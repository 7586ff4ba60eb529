"""How much a dozen labelled points a pair teach, against dense truth.

python -m eval.labelled_points PHOTOS WORKDIR [--steps 200]

The bundled network, without its later stages, learns to match photos against a folded tone curve, with
`configs/scene.yaml`: 300 pairs of 128 px, and 0.5 px of noise on each point. It is scored on 40 pairs of other photos.
"""

import argparse
from pathlib import Path

import cv2
import numpy as np

import eloftr_jax
from eloftr_jax import Matcher, Pair
from eloftr_jax.io.images import list_images, load_image
from eloftr_jax.io.printing import format_table
from eloftr_jax.ops.geometry import Matrix3, transform

_SIDE = 128


def drawn(path: Path, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, Matrix3]:
    photo = cv2.resize(load_image(path), (2 * _SIDE, 2 * _SIDE), interpolation=cv2.INTER_AREA)
    A = cv2.getRotationMatrix2D((_SIDE / 2, _SIDE / 2), rng.uniform(-15, 15), rng.uniform(0.9, 1.1))
    H, crop = np.vstack([A, [0, 0, 1]]), np.array([[1, 0, -_SIDE / 2], [0, 1, -_SIDE / 2], [0, 0, 1]])
    H[:2, 2] += rng.uniform(-12, 12, 2)
    image0, image1 = (cv2.warpPerspective(photo, x @ crop, (_SIDE, _SIDE)) for x in (np.eye(3), H))
    return np.uint8(255 * image0), np.uint8(255 * np.abs(2 * image1 - 1)), H  # type: ignore[return-value]


def labelled(image0: np.ndarray, image1: np.ndarray, H: Matrix3, rng: np.random.Generator) -> Pair:
    points = rng.uniform(4, _SIDE - 4, (99, 2))
    points = points[(np.abs(transform(H, points) - _SIDE / 2) < _SIDE / 2 - 4).all(axis=1)][:12]
    return Pair.from_matches(image0, image1, points, transform(H, points) + rng.normal(0, 0.5, points.shape))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("photos", type=Path)
    parser.add_argument("workdir", type=Path)
    parser.add_argument("--steps", type=int, default=200)
    args, rng, rows = parser.parse_args(), np.random.default_rng(0), []
    paths = [args.photos / name for name in rng.permutation(list_images(args.photos))]
    held_out, pairs = [drawn(x, rng) for x in paths[:40]], [drawn(x, rng) for x in (paths[40:] * 300)[:300]]
    sets = {"points": [labelled(*x, rng) for x in pairs], "dense": [Pair.from_homography(*x) for x in pairs]}
    settings = [f"data.size=[{_SIDE},{_SIDE}]", f"steps={args.steps}"]
    for name in ("before", *sets):
        weights = None
        if name in sets:
            weights = eloftr_jax.train("configs/scene.yaml", args.workdir / name, data=sets[name], overrides=settings)[
                0
            ]
        matcher, misses = Matcher(eloftr_jax.load_weights(weights, align=False, consensus=False), search=False), []
        for *images, H in held_out:
            found = matcher.match(*images)
            misses += list(np.linalg.norm(transform(H, found.keypoints0) - found.keypoints1, axis=1))
        rows.append([name, *(np.sum(np.array(misses) < pixels) / len(held_out) for pixels in (3, 1))])
    print(format_table(["Truth", "right matches a pair, within 3 px", "within 1 px"], rows))


if __name__ == "__main__":
    main()
