"""Whether matches show one scene. Unrelated photos can share small things, such as words or windows, but each of those
has moved its own way."""

from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Bool

from eloftr_jax.io.images import Grey
from eloftr_jax.matches import Matches
from eloftr_jax.ops.geometry import Matrix3, Points, transform
from eloftr_jax.ops.padding import CELL
from eloftr_jax.search.warping import jacobian, size_of
from eloftr_jax.verification import verify

# What is left of a pair that does not convince: too few to be taken for a match.
_FEWEST = 14
# One plane must explain this many matches. Below the second count, those near each other must also move together.
_RELATED, _BEYOND_DOUBT = 15, 250
# Fewer matches than this can convince by chance, as those of one word do.
FEW = 60
# Unless this share of nearby matches moves together, the second share of all must have one epipolar geometry.
_TOGETHER, _RIGID = 0.7, 0.6
# An image repeats if it correlates this well with itself, shifted by at most this many pixels.
_REPEATS, _FAINTLY, _REACH = 0.28, 0.2, 60
# At this correlation it holds hardly anything but its pattern, and any other such image would match it.
_PATTERN = 0.7
# A match is on a blank if a window of this side has less than this share of the contrast that the best ones have.
_DETAIL_SIDE, _BLANK = 5, 0.1
# Unless this share of the matches is on detail, only those count.
_TELLING = 0.75
# A scene in layers has this many of its matches on one plane, and this share of them.
_LAYER, _LAYER_SHARE = 40, 0.3
# This share of its close matches keeps its order, and the second share of all has one epipolar geometry.
_IN_ORDER, _SOLID = 0.78, 0.82
# Where matches are few, this share of those of all passes must have one epipolar geometry.
_POOLED = 0.76
# In print, of which under this share moves together, the second share must.
_LOOSE, _POOLED_IN_PRINT = 0.75, 0.85
# Print's marks are all darker than their ground, or all lighter. That is 1 on this scale, where photos seldom pass 0.3.
_ONE_SIDED = 0.45
# Polish matches any two pages of text, but not this share of them rigidly, with this median confidence.
_WHOLLY, _CONFIDENT = 0.95, 0.5


class _Neighbours(NamedTuple):
    """Two matches that lie within these distances move together if they part by less than this share of theirs."""

    nearest: float
    farthest: float
    slack: float


_NEARBY, _CLOSE = _Neighbours(4 * CELL, 12 * CELL, 0.3), _Neighbours(2.5 * CELL, 7.5 * CELL, 0.6)


def convinces(found: Matches, H_0to1: Matrix3, on_plane: Bool[np.ndarray, " n"], images: tuple[Grey, Grey]) -> bool:
    if on_plane.sum() < _RELATED:
        return False
    found, linear, swapped = _from_nearer_view(found, H_0to1, on_plane)
    images = images[::-1] if swapped else images
    overall, weakest = _coherence(found, linear, _NEARBY)
    if weakest > 0.95:
        return True
    # Blank margins match by the outline of what they surround, which any two paragraphs share.
    telling = _on_detail(found.keypoints0, images[0]) | _on_detail(found.keypoints1, images[1])
    if margins := telling.mean() < _TELLING and (on_plane & telling).any():
        found, on_plane = found[telling], on_plane[telling]
        overall, weakest = _coherence(found, linear, _NEARBY)
    points = found.keypoints0[on_plane]
    repetition = _repetition(images[0], points)
    if repetition >= _REPEATS:  # Along a line of text or a row of windows, much moves together by chance.
        if weakest > 0.72 + 0.23 * repetition:
            return True
        return not margins and repetition < _PATTERN and overall > _TOGETHER and _in_layers(found, linear, on_plane)
    if len(points) >= _BEYOND_DOUBT or overall > _TOGETHER:
        return True
    if overall <= (0.5 if repetition >= _FAINTLY else 0.25):
        return False
    # Parallax moves neighbours apart, and so do words on unevenly spaced lines. Only the first is rigid.
    return _rigid_share(found) > _RIGID


def confirms(polished: Matches, H_0to1: Matrix3, on_plane: Bool[np.ndarray, " n"], images: tuple[Grey, Grey]) -> bool:
    """Polish makes any matches move with their neighbours, so only the geometry of all of them says anything."""
    if on_plane.sum() < _RELATED:
        return False
    repetition, rigid = _nearer_repetition(polished.keypoints0[on_plane], H_0to1, images), _rigid_share(polished)
    if repetition < _REPEATS:
        return rigid > _SOLID
    return repetition < _PATTERN and rigid > _WHOLLY and bool(np.median(polished.confidence) > _CONFIDENT)


def refutes(
    pooled: Matches, found: Matches, H_0to1: Matrix3, on_plane: Bool[np.ndarray, " n"], images: tuple[Grey, Grey]
) -> bool:
    """Whether the matches of all passes outvote one that only just convinced. Each finds its own geometry in words.

    Views of a street can disagree as much, since its houses look alike, so many matches are doubted in print alone.
    """
    if _is_print(images[0], found.keypoints0) and _is_print(images[1], found.keypoints1):
        nearer, linear, _ = _from_nearer_view(found, H_0to1, on_plane)
        if _coherence(nearer, linear, _NEARBY)[0] < _LOOSE:
            return _rigid_share(pooled) < _POOLED_IN_PRINT
    return len(found) < FEW and _rigid_share(pooled) < _POOLED


def is_pattern(points0: Points, H_0to1: Matrix3, images: tuple[Grey, Grey]) -> bool:
    """Whether the nearer view holds hardly anything but a regular pattern around these points."""
    return len(points0) > 0 and _nearer_repetition(points0, H_0to1, images) >= _PATTERN


def remnant(found: Matches) -> Matches:
    """The few that fix the geometry best, should the pair be related after all. The most confident lie in one spot."""
    if len(found) <= _FEWEST:
        return found
    if (agree := verify(found, "fundamental", 1.0, tries=500)[1]).sum() >= _FEWEST:
        found = found[agree]
    chosen, distance = [found.confidence.argmax()], np.full(len(found), np.inf)
    while len(chosen) < _FEWEST:
        distance = np.minimum(distance, np.linalg.norm(found.keypoints0 - found.keypoints0[chosen[-1]], axis=1))
        chosen.append((distance * found.confidence**2).argmax())
    return found[np.unique(chosen)]


def _from_nearer_view(
    found: Matches, H_0to1: Matrix3, on_plane: Bool[np.ndarray, " n"]
) -> tuple[Matches, np.ndarray, bool]:
    """The matches, the plane's linear map, and whether that took a swap.

    In the farther view, neighbours would span a whole building, whose parts do not move together.
    """
    linear = jacobian(H_0to1, found.keypoints0[on_plane].mean(axis=0))
    return (found.swapped(), np.linalg.inv(linear), True) if abs(np.linalg.det(linear)) > 1 else (found, linear, False)


def _on_detail(points: Points, image: Grey) -> Bool[np.ndarray, " n"]:
    window = np.ones((_DETAIL_SIDE, _DETAIL_SIDE), np.uint8)
    x, y = np.clip(np.rint(points), 0, np.subtract(size_of(image), 1)).astype(int).T
    contrast = cv2.morphologyEx(image, cv2.MORPH_GRADIENT, window)[y, x]
    return contrast >= _BLANK * np.percentile(contrast, 90)


def _around(image: Grey, points: Points) -> Grey:
    x, y, width, height = cv2.boundingRect(np.maximum(points, 0).astype(np.int32))
    return image[y : y + height, x : x + width]


def _is_print(image: Grey, points: Points) -> bool:
    part = _around(image, points)
    marks = (part - cv2.GaussianBlur(part, (0, 0), CELL)) ** 3
    return bool(abs(marks.sum()) > _ONE_SIDED * np.abs(marks).sum())


def _in_layers(found: Matches, linear: np.ndarray, on_plane: Bool[np.ndarray, " n"]) -> bool:
    """The parts of a deep building slide past each other, but they are few and large. Words part at every line."""
    if on_plane.sum() < _LAYER or on_plane.mean() < _LAYER_SHARE:
        return False
    return bool(_coherence(found, linear, _CLOSE)[1] > _IN_ORDER) and _rigid_share(found) > _SOLID


def _rigid_share(found: Matches) -> float:
    return float(verify(found, "fundamental", 2.0, tries=500)[1].mean())


def _coherence(found: Matches, linear: np.ndarray, neighbours: _Neighbours) -> tuple[float, float]:
    """The share of nearby matches that move together: overall, and in the worst of four directions."""
    left = found.keypoints1 @ np.linalg.inv(linear).T - found.keypoints0
    i, j = np.random.default_rng(0).integers(len(found), size=(2, 20000))
    step = found.keypoints0[i] - found.keypoints0[j]
    distance = np.hypot(*step.T)
    near = (distance > neighbours.nearest) & (distance < neighbours.farthest)
    together = np.hypot(*(left[i[near]] - left[j[near]]).T) < neighbours.slack * distance[near] + CELL / 2
    direction = np.rint(np.arctan2(*step[near].T) / (np.pi / 4)).astype(int) % 4
    counts, agreeing = np.bincount(direction, minlength=4), np.bincount(direction, together, minlength=4)
    return agreeing.sum() / max(counts.sum(), 1), np.min(agreeing[counts > 10] / counts[counts > 10], initial=1)


def _nearer_repetition(points0: Points, H_0to1: Matrix3, images: tuple[Grey, Grey]) -> float:
    if abs(np.linalg.det(jacobian(H_0to1, points0.mean(axis=0)))) > 1:
        return _repetition(images[1], transform(H_0to1, points0))
    return _repetition(images[0], points0)


def _repetition(image: Grey, points: Points) -> float:
    """Around `points`: the highest peak of the detail's autocorrelation that no ridge joins to its centre."""
    part = _around(image, points)
    detail = cv2.GaussianBlur(part, (0, 0), 0.8) - cv2.GaussianBlur(part, (0, 0), 3)

    def with_itself(values: np.ndarray) -> np.ndarray:
        return cv2.matchTemplate(np.pad(values, _REACH), values, cv2.TM_CCORR)

    surface = with_itself(detail) / np.maximum(with_itself(np.ones_like(detail)), 0.3 * detail.size)
    surface /= surface[_REACH, _REACH] + 1e-12
    hills = cv2.connectedComponents((surface > 0.15).astype(np.uint8))[1]
    return float(np.max(surface[hills != hills[_REACH, _REACH]], initial=0))
