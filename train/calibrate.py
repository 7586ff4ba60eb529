"""Sweeps a model's thresholds on the validation pairs of its config, and on unrelated pairs made from them.

python -m train.calibrate CONFIG WEIGHTS [key=value ...]
"""

import argparse
import itertools
import tempfile
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from eloftr_jax.data.pair import Pair
from eloftr_jax.data.truth import warp
from eloftr_jax.io.printing import format_table
from eloftr_jax.io.settings import read_settings
from eloftr_jax.matcher import Matcher
from eloftr_jax.projects.bundled.training import TrainConfig
from eloftr_jax.training.sets import open_data

_CUTS = (0.03, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5)
_warp = jax.jit(warp)


def sweep(matcher: Matcher, pairs: Sequence[Pair], raw_scores: bool) -> list[list[float]]:
    """For each threshold: matches a pair, the percentage within 3 px, and the median unrelated pair's matches."""
    related = [(pair.view0.image, pair.view1.image) for pair in pairs]
    # Rendered pairs share textures, so even these have a few true matches.
    unrelated = [(related[i][0], related[i - 1][1]) for i in range(0, len(pairs), 2)]
    found, stray = list(matcher.match_many(related)), [m.confidence for m in matcher.match_many(unrelated)]
    slots = related[0][0].size // 64  # One shape, so one compilation.
    truth = [
        np.asarray(_warp(pair, np.resize(m.keypoints0, (slots, 2))).points)[: len(m)]
        for pair, m in zip(pairs, found, strict=True)
    ]
    correct = np.linalg.norm(np.concatenate(truth) - np.concatenate([m.keypoints1 for m in found]), axis=1) < 3
    confidence = np.concatenate([m.confidence for m in found])
    return [
        [
            cut,
            (kept := confidence > cut).sum() / len(pairs),
            100 * correct[kept].mean(),
            float(np.median([(s > cut).sum() for s in stray])),
        ]
        for cut in (np.percentile(confidence, range(20, 90, 10)).tolist() if raw_scores else _CUTS)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config")
    parser.add_argument("weights")
    parser.add_argument("overrides", nargs="*")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as workdir:
        pairs = list(open_data(read_settings(TrainConfig, args.config, args.overrides), Path(workdir))[1])
    for align, variant in itertools.product((True, False), ("full", "opt")):
        matcher = Matcher(
            args.weights, variant="opt" if variant == "opt" else "full", threshold=0.02, align=align, search=False
        )
        header = [variant + ", aligned" * align, "matches a pair", "within 3 px (%)", "unrelated (median)"]
        print(format_table(header, sweep(matcher, pairs, variant == "opt" and not align), decimals=2))


if __name__ == "__main__":
    main()
