"""Matching under any rotation and large changes of scale, by trying quarter turns and halved images."""

from collections.abc import Callable

from eloftr_jax.inference.fitting import Fitted, fit_pixels
from eloftr_jax.io.images import Grey
from eloftr_jax.matches import Matches
from eloftr_jax.model.config import CELL
from eloftr_jax.verification import verify

# With verified matches in this share of the cells, nothing else is tried.
_ENOUGH = 0.15
# The size of image 0 and of image 1 in each try.
_SCALES = ((1, 1), (0.5, 1), (1, 0.5))


def search(match: Callable[[Grey, Grey], Matches], image0: Grey, image1: Grey) -> Matches:
    """The try with the most matches that share one epipolar geometry, in the pixels of the two images."""
    tries = []
    for scale0, scale1 in _SCALES:
        for turns in range(4):
            view0, view1 = _scaled(image0, scale0), _scaled(image1, scale1).turned(turns)
            found = match(view0.pixels, view1.pixels)
            support = verify(found, "fundamental", 1.5)[1].sum()
            tries.append((support, found.moved(view0.to_input, view1.to_input)))
            if support >= _ENOUGH * min(image0.size, image1.size) / CELL**2:
                return tries[-1][1]
    return max(tries, key=lambda attempt: attempt[0])[1]


def _scaled(image: Grey, scale: float) -> Fitted:
    return fit_pixels(image, max(int(scale * max(image.shape)), 64))
