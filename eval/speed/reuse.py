"""Measures what reusing features gains on all pairs of six photos.

python -m eval.speed.reuse [--weights W] [--size 640x480]
"""

import argparse
import itertools

from eloftr_jax.cli.options import size
from eloftr_jax.evaluation.seeded import seeded_weights, shifted_pair
from eloftr_jax.io.images import Grey
from eloftr_jax.matcher import Matcher
from eloftr_jax.projects.bundled.config import ModelConfig
from eval.speed.timing import interleaved


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--weights", help="(default: seeded weights of the paper's size)")
    parser.add_argument("--size", type=size, default=(640, 480))
    args = parser.parse_args()
    width, height = args.size
    matcher = Matcher(args.weights or seeded_weights(ModelConfig()))

    def inputs(turn: int) -> tuple[list[tuple[Grey, Grey]]]:
        images = [image for seed in range(3) for image in shifted_pair(width, height, 3 * turn + seed)]
        return (list(itertools.combinations(images, 2)),)

    # Whole lists take turns: `match_many` works ahead, so between single pairs its time would fall on its rival.
    rivals = {
        "match": lambda pairs: [matcher.match(*pair) for pair in pairs],
        "match_many": lambda pairs: list(matcher.match_many(pairs)),
    }
    (alone, found), (together, _) = interleaved(rivals, inputs, turns=2).values()
    print(f"{len(found)} pairs: match {alone:.1f} s, match_many {together:.1f} s, {alone / together:.2f}x")


if __name__ == "__main__":
    main()
