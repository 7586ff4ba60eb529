"""Whether matches show one scene. Unrelated photos can share small things, such as words or windows, but each of those
has moved its own way, and what lies between them differs. `train/verdict.py` fits the weights."""

from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Bool, Float

from eloftr_jax.inference.features import fingerprint
from eloftr_jax.io.images import Grey
from eloftr_jax.matches import Matches
from eloftr_jax.ops.geometry import Points
from eloftr_jax.ops.padding import CELL
from eloftr_jax.verification import verify

_NEIGHBOURS, _SAMPLES = 12, 100


class Signs(NamedTuple):
    constant: float
    # The log of the number of places that match: blocks of two cells, in the image that has fewer.
    places: float
    # The log-odds that a match has the main epipolar geometry, and that it moves with its neighbours.
    rigid: float
    smooth: float
    # Of wide patches around the matches.
    correlation: float
    # How well the image correlates with itself, shifted.
    repetition: float
    confidence: float


WEIGHTS = Signs(-1.89, 0.27, 0.64, 1.41, 3.77, -17.37, 4.57)


def related(found: Matches, image0: Grey, image1: Grey) -> bool:
    measured = signs(found, image0, image1)
    return measured is not None and bool(np.dot(measured, WEIGHTS) > 0)


def signs(found: Matches, image0: Grey, image1: Grey) -> Signs | None:
    """The same in either order of the images. None if there are too few matches to tell."""
    if len(found) <= _NEIGHBOURS:
        return None
    # Blank parts match by the outline of what they surround, which any two pages share.
    found = found[_on_detail(found.keypoints0, image0) | _on_detail(found.keypoints1, image1)]
    counts = [len(_one_a_block(points)) for points in (found.keypoints0, found.keypoints1)]
    if max(counts) <= _NEIGHBOURS:
        return None
    # Neighbours are those of the view that shows things larger. In the other they would span a whole building.
    if counts[0] < counts[1] or (counts[0] == counts[1] and fingerprint(image0) > fingerprint(image1)):
        found, image0, image1 = found.swapped(), image1, image0
    found = found[np.lexsort((*found.keypoints0.T, -found.confidence))]
    found = found[_one_a_block(found.keypoints0)]
    some = found[np.random.default_rng(0).permutation(len(found))]
    maps, smooth = _local_maps(found, some[:_SAMPLES])
    rigid = verify(some[: 4 * _SAMPLES], "fundamental", 2.0, tries=500)[1]
    odds = [float(np.log((x.sum() + 2) / ((~x).sum() + 2))) for x in (rigid, smooth)]
    correlation = _correlation(some[:_SAMPLES], maps, image0, image1)
    repetition = min(_repetition(image0, found.keypoints0), _repetition(image1, found.keypoints1))
    return Signs(
        1, float(np.log(min(counts))), odds[0], odds[1], correlation, repetition, float(np.median(found.confidence))
    )


def _one_a_block(points: Points) -> np.ndarray:
    return np.unique(points // (2 * CELL) @ [1, 2**12], return_index=True)[1]


def _on_detail(points: Points, image: Grey) -> Bool[np.ndarray, " n"]:
    x, y = np.clip(np.rint(points), 0, np.subtract(image.shape[::-1], 1)).astype(int).T
    contrast = cv2.morphologyEx(image, cv2.MORPH_GRADIENT, np.ones((5, 5), np.uint8))[y, x]
    return contrast >= 0.1 * np.percentile(contrast, 90)


def _local_maps(found: Matches, centres: Matches) -> tuple[Float[np.ndarray, "m 2 2"], Bool[np.ndarray, "m k"]]:
    """The linear map around each centre, fitted to its neighbours, and which of those it explains."""
    from scipy.spatial import KDTree

    near = KDTree(found.keypoints0).query(centres.keypoints0, _NEIGHBOURS + 1)[1][:, 1:]
    steps0, steps1 = found.keypoints0[near] - centres.keypoints0[:, None], found.keypoints1[near]
    steps1, weight = steps1 - centres.keypoints1[:, None], np.ones(near.shape)
    for _ in range(4):
        weighted = (steps0 * weight[..., None]).mT
        maps = np.linalg.solve(weighted @ steps0 + 1e-3 * np.eye(2), weighted @ steps1)
        miss = np.linalg.norm(steps0 @ maps - steps1, axis=-1)
        weight = 1 / (1 + miss**2)
    return maps, miss < 1 + 0.1 * np.linalg.norm(steps1, axis=-1)


def _correlation(centres: Matches, maps: Float[np.ndarray, "m 2 2"], image0: Grey, image1: Grey) -> float:
    """Patches are six cells wide, which is more than the network or alignment compared."""
    steps = 3.0 * np.argwhere(np.ones((17, 17))) - 3 * CELL
    places = centres.keypoints0[:, None] + steps, centres.keypoints1[:, None] + steps @ maps
    details = (cv2.blur(x, (3, 3)) - cv2.blur(x, (15, 15)) for x in (image0, image1))
    a, b = (
        cv2.remap(x, np.clip(at, -9, 9999).astype(np.float32), None, cv2.INTER_LINEAR)
        for x, at in zip(details, places, strict=True)
    )
    return float(np.median(np.abs((a * b).sum(axis=1)) / np.sqrt((a * a).sum(axis=1) * (b * b).sum(axis=1) + 1e-12)))


def _repetition(image: Grey, points: Points, reach: int = 30) -> float:
    """Around `points`, at half size: the highest peak of the autocorrelation that no ridge joins to its centre."""
    x, y, width, height = cv2.boundingRect(np.clip(points, 0, np.subtract(image.shape[::-1], 1)).astype(np.int32))
    part = cv2.pyrDown(image[y : y + height, x : x + width])
    detail = part - cv2.GaussianBlur(part, (0, 0), 2)
    overlap = np.outer(*(np.maximum(side - np.abs(np.arange(-reach, reach + 1)), 0) for side in detail.shape))
    surface = cv2.matchTemplate(np.pad(detail, reach), detail, cv2.TM_CCORR) / np.maximum(overlap, 0.3 * detail.size)
    surface /= surface[reach, reach] + 1e-12
    hills = cv2.connectedComponents((surface > 0.15).astype(np.uint8))[1]
    return float(np.max(surface[hills != hills[reach, reach]], initial=0))
