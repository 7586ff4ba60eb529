"""Sweeps a model's thresholds on the validation pairs of its config, and on unrelated pairs made from them.

python -m train.calibrate CONFIG WEIGHTS [key=value ...]
"""

import argparse
import tempfile
from pathlib import Path

import jax
import numpy as np

from eloftr_jax.io.settings import read_settings
from eloftr_jax.matcher import Matcher
from eloftr_jax.printing import format_table
from eloftr_jax.training.config import TrainConfig
from eloftr_jax.training.setup import open_data
from eloftr_jax.training.supervision import warp


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config")
    parser.add_argument("weights")
    parser.add_argument("overrides", nargs="*")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as workdir:
        pairs = list(open_data(read_settings(TrainConfig, args.config, args.overrides), Path(workdir))[1])
    related = [(pair.view0.image, pair.view1.image) for pair in pairs]
    # Rendered pairs share textures, so even these have a few true matches.
    unrelated = [(related[i][0], related[i - 1][1]) for i in range(0, len(pairs), 2)]
    slots, true_points = related[0][0].size // 64, jax.jit(lambda pair, points: warp(pair, points).points)

    for variant in ("full", "opt"):
        matcher = Matcher(args.weights, variant=variant, threshold=0.02)
        found = list(matcher.match_many(related))
        truth = [true_points(pair, np.resize(m.keypoints0, (slots, 2))) for pair, m in zip(pairs, found, strict=True)]
        correct = np.concatenate(
            [
                np.linalg.norm(np.asarray(t)[: len(m)] - m.keypoints1, axis=1) < 3
                for t, m in zip(truth, found, strict=True)
            ]
        )
        confidence = np.concatenate([m.confidence for m in found])
        stray = [m.confidence for m in matcher.match_many(unrelated)]
        cuts = (
            (0.05, 0.1, 0.15, 0.2, 0.3) if variant == "full" else np.percentile(confidence, range(20, 90, 10)).tolist()
        )
        rows = [
            [
                cut,
                (kept := confidence > cut).sum() / len(pairs),
                100 * correct[kept].mean(),
                np.median([(s > cut).sum() for s in stray]),
            ]
            for cut in cuts
        ]
        print(format_table([variant, "matches a pair", "within 3 px (%)", "unrelated (median)"], rows, decimals=2))


if __name__ == "__main__":
    main()
