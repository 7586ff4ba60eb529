"""Fits the weights of search's verdict, and says how it does on other pairs.

python -m train.verdict DATA WORKDIR [--pairs 380]

All pairs fit the weights that it prints. For the table, each seventh of them is judged by weights fitted to the rest.
Matches are kept in WORKDIR, so a second run is quick.
"""

import argparse
import io
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import minimize
from tqdm import trange

from eloftr_jax.data.truth import warp
from eloftr_jax.inference.engine import Job
from eloftr_jax.inference.features import FeatureCache
from eloftr_jax.inference.fitting import Fitted, fit_pixels
from eloftr_jax.io.files import write_bytes
from eloftr_jax.io.printing import format_table
from eloftr_jax.matcher import Matcher
from eloftr_jax.matches import Matches
from eloftr_jax.projects.bundled.search import verdict
from eloftr_jax.projects.bundled.search.evidence import Views
from eloftr_jax.projects.bundled.search.frames import unframed
from eloftr_jax.projects.bundled.search.passes import Pass
from eloftr_jax.projects.bundled.search.search import searched
from train.verdict_pairs import Drawn, draw

# Losing a true pair counts this many times as much as passing a false one.
_COST = 2.0
_RIDGE = 0.3
# It shares no factor with the number of kinds, so every fold has them all.
_FOLDS = 7
# A match is right within this many pixels.
_RIGHT = 5
# Pairs take these in turn, so that the verdict suits them all.
_HEADS: list[dict[str, Any]] = [{}, {"align": False}, {}, {"variant": "opt", "align": False}]
_warp = jax.jit(warp)


def record(matcher: Matcher, drawn: Drawn) -> bytes:
    """The matches that the verdict would be asked about, and the share of them that is right, where that is known."""
    a, b = (fit_pixels(image / np.float32(255), 640) for image in drawn.images)
    fitted, cache = unframed(a._replace(mask=drawn.mask0), b), FeatureCache(2**30)
    _, first = next(matcher.engine.match([Job((fitted[0].pixels, fitted[1].pixels), None)], cache))
    _, found = next(searched(matcher.engine, [(None, (fitted, first))], cache, lambda _: True))
    right = float(not drawn.kind.startswith("unrelated"))
    if drawn.truth and len(found):
        placed = found.moved(a.to_input, b.to_input)
        truth = _warp(drawn.truth, np.resize(placed.keypoints0, (2**15, 2)))
        right = float(
            np.mean(np.linalg.norm(np.asarray(truth.points)[: len(found)] - placed.keypoints1, axis=1) < _RIGHT)
        )
    images = {f"image{i}": fitted[i].blanked().pixels.astype(np.float16) for i in (0, 1)}
    images |= {f"mask{i}": x.mask for i, x in enumerate(fitted) if x.mask is not None}
    np.savez(file := io.BytesIO(), allow_pickle=False, kind=drawn.kind, right=right, **images, **found.arrays)
    return file.getvalue()


def measured(path: Path) -> tuple[str, float, int, Float[np.ndarray, " k"]]:
    with np.load(path, allow_pickle=False) as file:
        found = Matches(file["keypoints0"], file["keypoints1"], file["confidence"])
        views = Views(*(Fitted(file[f"image{i}"].astype(np.float32), np.eye(3), file.get(f"mask{i}")) for i in (0, 1)))
        return str(file["kind"]), float(file["right"]), len(found), np.array(verdict.signs(Pass(found, views)))


def fit(signs: Float[np.ndarray, "n k"], related: Bool[np.ndarray, " n"]) -> Float[np.ndarray, " k"]:
    """Logistic regression."""

    def cost(weights: Float[np.ndarray, " k"]) -> float:
        losses = np.logaddexp(0, np.where(related, -1, 1) * (signs @ weights)) * np.where(related, _COST, 1)
        return losses.sum() + _RIDGE * np.square(weights * signs.std(axis=0)).sum()

    return minimize(cost, np.zeros(signs.shape[1])).x.round(2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("workdir", type=Path)
    parser.add_argument("--pairs", type=int, default=380)
    args, matchers, rows = parser.parse_args(), [Matcher(**options) for options in _HEADS], []
    for number in trange(args.pairs, disable=None):
        if not (path := args.workdir / f"{number:05}.npz").exists():
            write_bytes(path, record(matchers[number % len(_HEADS)], draw(number, args.data)))
        rows.append(measured(path))
    kinds, right, counts, signs = map(np.array, zip(*rows, strict=True))
    # Real views have no truth. Where they give few matches, those may well be wrong.
    related = (right > 0.5) & (counts >= np.where(kinds == "real views", 100, 1))
    told, fold = related | np.char.startswith(kinds, "unrelated"), np.arange(args.pairs) % _FOLDS
    used = told & np.isfinite(signs).all(axis=1)
    print("WEIGHTS =", verdict.Signs(*fit(signs[used], related[used]).tolist()))
    others = np.array([fit(signs[used & (fold != k)], related[used & (fold != k)]) for k in range(_FOLDS)])
    passed = (signs * others[fold]).sum(axis=1) > 0
    table = [
        [kind, int((among := told & (kinds == kind)).sum()), int(passed[among].sum())] for kind in np.unique(kinds)
    ]
    print(format_table(["Kind", "pairs", "pass"], table))


if __name__ == "__main__":
    main()
