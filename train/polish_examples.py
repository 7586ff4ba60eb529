"""Writes what the polish stage learns from: images, warped onto their partners by consensus, and what that missed.

python -m train.polish_examples CONFIG WEIGHTS FOLDER [--pairs 3000]

Run it again to resume. With --first and --pairs, processes share the work.
"""

import io
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, UInt8

from eloftr_jax.data.pair import Pair
from eloftr_jax.heads.dense.candidates import best_candidates
from eloftr_jax.heads.dense.consensus import judge
from eloftr_jax.heads.dense.polish import STRIDE, warp_by
from eloftr_jax.io.files import write_bytes
from eloftr_jax.model.functional import Weights, describe, encode
from eloftr_jax.ops import compiler
from eloftr_jax.ops.geometry import Matrix3, transform
from eloftr_jax.ops.padding import CELL
from eloftr_jax.search.warping import crop_around, fit_plane, jacobian, size_of, view
from eloftr_jax.training.supervision import warp
from train.examples import write_all

# The share of pairs that are seen as search would show them: through their main plane, and magnified.
_RECTIFIED, _MOST_ZOOM = 0.5, 3.0
_warp = jax.jit(warp, static_argnames="backward")


class Example(NamedTuple):
    images: UInt8[np.ndarray, "*b h w 2"]  # one's own, and the other warped onto it
    cues: Float[np.ndarray, "*b y x 2"]  # for each cell
    shift: Float[
        np.ndarray, "*b v u 2"
    ]  # from every `STRIDE`th pixel to where the own image has what the warped one shows
    visible: Bool[np.ndarray, "*b v u"]


def examples_of(weights: Weights, pair: Pair, rng: np.random.Generator) -> Iterator[Example]:
    """One for each direction."""
    maps = _rectified(pair, rng) if rng.random() < _RECTIFIED else (np.eye(3), np.eye(3))
    images = [view(v.image / np.float32(255), H, size_of(v.image)) for v, H in zip(pair[:2], maps, strict=True)]
    for own, (warped, cues, points) in enumerate(jax.device_get(_by_consensus(weights, *images))):
        truth = _warp(pair, transform(maps[1 - own], points.reshape(-1, 2)).astype(np.float32), backward=own == 0)
        found = transform(np.linalg.inv(maps[own]), np.asarray(truth.points)).reshape(points.shape)
        both = np.stack([points, found])
        in_view = ((both >= 0) & (both <= np.subtract(size_of(images[0]), 1))).all(axis=(0, -1))
        visible = np.reshape(truth.visible, in_view.shape) & in_view
        shift = found - STRIDE * np.moveaxis(np.indices(in_view.shape)[::-1], 0, -1)
        yield Example(
            np.rint(255 * np.stack([images[own], warped], axis=-1)).astype(np.uint8),
            cues.astype(np.float16),
            np.where(visible[..., None], shift, 0).astype(np.float16),
            visible,
        )


def _rectified(pair: Pair, rng: np.random.Generator) -> tuple[Matrix3, Matrix3]:
    """The maps into each image from two views in which the main plane stands still."""
    size = size_of(pair.view0.image)
    points0 = (rng.random((500, 2)) * size).astype(np.float32)
    points1, _, visible = jax.device_get(_warp(pair, points0))
    points = points0[visible], points1[visible]
    H, on_plane = fit_plane(*points, CELL)
    if H is None:
        return np.eye(3), np.eye(3)
    if abs(np.linalg.det(jacobian(H, points[0][on_plane].mean(axis=0)))) >= 1:
        return (crop := crop_around(points[0], size, _MOST_ZOOM)), H @ crop
    return np.linalg.inv(H) @ (crop := crop_around(points[1], size, _MOST_ZOOM)), crop


@partial(jax.jit, compiler_options=compiler.options())
def _by_consensus(weights: Weights, *images: Float[Array, "h w"]) -> list[tuple[Array, ...]]:
    """For each direction: the warped image, the cues, and the points that every `STRIDE`th pixel was read at."""
    given = best_candidates(weights.config, *describe(weights, *(encode(weights, image[None]) for image in images)))
    verdicts = judge(weights.config, weights.variables["params"], given, (None, None))
    return [tuple(x[0] for x in warp_by(verdicts[own][-1], None, images[1 - own][None], None)) for own in (0, 1)]


def read_examples(folder: Path) -> list[Example]:
    examples: list[Example] = []
    for path in sorted(folder.glob("*.npz")):
        with np.load(path, allow_pickle=False) as arrays:
            examples += map(Example, *(arrays[name] for name in Example._fields))
    return examples


def _write(weights: Weights, pair: Pair, rng: np.random.Generator, path: Path) -> None:
    both = Example(*map(np.stack, zip(*examples_of(weights, pair, rng), strict=True)))
    np.savez(file := io.BytesIO(), **both._asdict())
    write_bytes(path, file.getvalue())


if __name__ == "__main__":
    write_all(_write, __doc__, pairs=3000)
