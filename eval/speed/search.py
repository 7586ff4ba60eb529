"""What search costs the bundled model at 640x480, in single passes over an easy pair.

python -m eval.speed.search PHOTOS      a folder of photos that are unrelated to each other
"""

import argparse
from pathlib import Path

import cv2
import numpy as np

from eloftr_jax.evaluation.seeded import shifted_pair
from eloftr_jax.io.images import Grey, list_images, load_image, resize
from eloftr_jax.io.printing import format_table
from eloftr_jax.matcher import Matcher
from eval.speed.timing import interleaved


def _bent(image: Grey) -> Grey:
    """With rows shifted along a wave, as parallax would shift them."""
    x, y = np.meshgrid(*(np.arange(side, dtype=np.float32) for side in image.shape[::-1]))
    return cv2.remap(image, x + 12 * np.sin(y / 50), y, cv2.INTER_LINEAR)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("photos", type=Path)
    parser.add_argument("--turns", type=int, default=11)
    args = parser.parse_args()
    names, once, searching = list_images(args.photos), Matcher(search=False), Matcher()

    def inputs(turn: int) -> tuple[Grey, ...]:
        chosen = (names[(2 * turn + side) % len(names)] for side in (0, 1))
        return *shifted_pair(640, 480, turn), *(resize(load_image(args.photos / name), (640, 480)) for name in chosen)

    rivals = {
        "easy, one pass": lambda a, b, c, d: once.match(a, b),
        "easy": lambda a, b, c, d: searching.match(a, b),
        "upside down": lambda a, b, c, d: searching.match(a, np.rot90(b, 2)),
        "upside down, with depth": lambda a, b, c, d: searching.match(a, _bent(np.rot90(b, 2))),
        "unrelated": lambda a, b, c, d: searching.match(c, d),
    }
    results = interleaved(rivals, inputs, args.turns)
    rows = [[name, seconds / results["easy, one pass"][0], len(found)] for name, (seconds, found) in results.items()]
    print(format_table(["Pair", "passes", "matches"], rows))


if __name__ == "__main__":
    main()
