"""Whether matches show one scene. Unrelated photos can share small things, such as words or windows, but each of those
has moved its own way, and what lies between them differs. `train/verdict.py` fits the weights."""

from typing import NamedTuple

import cv2
import numpy as np

from eloftr_jax.projects.bundled.search.passes import Pass
from eloftr_jax.toolkit import Grey, Points, verify


class Signs(NamedTuple):
    constant: float
    # The log of the number of blocks that match.
    places: float
    # The log-odds that a match has the main epipolar geometry, and that it moves with its neighbours.
    rigid: float
    smooth: float
    # Fisher's z of the correlation around the matches, and over all of their plane.
    likeness: float
    plane: float
    # How well the image correlates with itself, shifted.
    repetition: float


WEIGHTS = Signs(-1.89, 0.27, 0.64, 1.41, 3.77, 0, -17.37)


def related(answer: Pass) -> bool:
    return bool(np.dot(signs(answer), WEIGHTS) > 0)


def signs(answer: Pass) -> Signs:
    """NaN if there are too few matches to tell."""
    (count, some, likeness, smooth), found = answer.places, answer.found
    if not count:
        return Signs(*np.full(len(WEIGHTS), np.nan))
    rigid = verify(some, "fundamental", 2.0, tries=500)[1]
    odds = [np.log((x.sum() + 2) / ((~x).sum() + 2)) for x in (rigid, smooth)]
    repetition = min(map(_repetition, answer.views.greys, (found.keypoints0, found.keypoints1)))
    alike = np.arctanh(np.clip([np.median(likeness), abs(answer.likeness)], 0, 0.99))
    return Signs(1, np.log(count), odds[0], odds[1], alike[0], alike[1], repetition)


def _repetition(image: Grey, points: Points, reach: int = 30) -> float:
    """Around `points`, at half size: the highest peak of the autocorrelation that no ridge joins to its centre."""
    x, y, width, height = cv2.boundingRect(np.clip(points, 0, np.subtract(image.shape[::-1], 1)).astype(np.int32))
    part = cv2.pyrDown(image[max(y - reach, 0) : y + height + reach, max(x - reach, 0) : x + width + reach])
    detail = part - cv2.GaussianBlur(part, (0, 0), 2)
    overlap = np.outer(*(np.maximum(side - np.abs(np.arange(-reach, reach + 1)), 0) for side in detail.shape))
    surface = cv2.matchTemplate(np.pad(detail, reach), detail, cv2.TM_CCORR) / np.maximum(overlap, 0.3 * detail.size)
    surface /= surface[reach, reach] + 1e-12
    hills = cv2.connectedComponents((surface > 0.15).astype(np.uint8))[1]
    return float(np.max(surface[hills != hills[reach, reach]], initial=0))
