"""Measures what reusing features gains on all pairs of ten photos.

python -m eval.speed.reuse [--weights W] [--size 640x480]
"""

import argparse
import itertools
import time

from eloftr_jax.cli.options import size
from eloftr_jax.evaluation.seeded import seeded_weights, shifted_pair
from eloftr_jax.matcher import Matcher
from eloftr_jax.model.config import ModelConfig


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--weights", help="(default: seeded weights of the paper's size)")
    parser.add_argument("--size", type=size, default=(640, 480))
    args = parser.parse_args()
    width, height = args.size
    matcher = Matcher(args.weights or seeded_weights(ModelConfig()))
    pairs = list(itertools.combinations([image for seed in range(5) for image in shifted_pair(width, height, seed)], 2))
    matcher.match(*pairs[0])

    # Turn about, pair by pair.
    together, alone, results = 0.0, 0.0, matcher.match_many(pairs)
    for pair in pairs:
        started = time.perf_counter()
        next(results)
        middle = time.perf_counter()
        matcher.match(*pair)
        together, alone = together + middle - started, alone + time.perf_counter() - middle
    print(f"{len(pairs)} pairs: match {alone:.1f} s, match_many {together:.1f} s, {alone / together:.2f}x")


if __name__ == "__main__":
    main()
