"""Whether matches show one scene. Unrelated photos can share small things, such as words or windows, but each of those
has moved its own way, and what lies between them differs. `train/verdict.py` fits the weights."""

from typing import NamedTuple

import cv2
import numpy as np

from eloftr_jax.projects.bundled.search.passes import Pass
from eloftr_jax.toolkit import Grey, Points, verify


class Signs(NamedTuple):
    constant: float
    # The log of the number of blocks that match. Past 55, more tell nothing.
    places: float
    # The log-odds that a match has the main epipolar geometry, and that it moves with its neighbours.
    rigid: float
    smooth: float
    # Fisher's z of the correlation around the matches, and over all of their plane.
    likeness: float
    plane: float
    beside: float
    # How well each image correlates with itself, shifted: the lesser and the greater.
    repeats_less: float
    repeats_more: float


WEIGHTS = Signs(-1.33, 0.93, 0.19, 1.52, 3.89, 3.27, -3.49, -14.09, -5.1)


def related(answer: Pass) -> bool:
    return bool(np.dot(signs(answer), WEIGHTS) > 0)


def signs(answer: Pass) -> Signs:
    """NaN if there are too few matches to tell."""
    if answer.places is None:
        return Signs(*np.full(len(WEIGHTS), np.nan))
    (blocks, some, smooth, likeness, beside), found = answer.places, answer.found
    rigid, count = verify(some, "fundamental", 2.0, tries=500)[1].mean() if len(some) >= 8 else 1, min(blocks, 150)
    odds = [np.log((share * count + 2) / ((1 - share) * count + 2)) for share in (rigid, smooth.mean())]
    alike = np.arctanh(np.clip([np.median(likeness), abs(answer.likeness)], 0, 0.99))
    repeats = sorted(map(_repetition, answer.views.greys, (found.keypoints0, found.keypoints1)))
    return Signs._make([1, min(np.log(blocks), 4), *odds, *alike, beside, *repeats])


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
