"""Measures how far bfloat16 moves the matches of the Middlebury pair.

python -m eval.speed.bfloat16 [--weights W]
"""

import argparse

from skimage.data import stereo_motorcycle

from eloftr_jax.io.printing import format_table
from eloftr_jax.matcher import Matcher
from eloftr_jax.matches import agreement


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--weights")
    weights, (left, right, _) = parser.parse_args().weights, stereo_motorcycle()
    exact, fast = Matcher(weights).match(left, right), Matcher(weights, precision="bfloat16").match(left, right)
    print(f"{len(exact)} matches in float32, {len(fast)} in bfloat16")
    limits = (0.01, 0.1, 1, 8)
    print(
        format_table(
            ["within (px)", *map(str, limits)], [["the same (%)", *(100 * agreement(exact, fast, x) for x in limits)]]
        )
    )


if __name__ == "__main__":
    main()
