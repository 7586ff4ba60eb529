"""What speaks for some matches: they move with their neighbours, and the images look alike around them.

It reads no confidence, so it is the same for every head. All points are in the fitted pixels.
"""

from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np
import scipy  # It imports `spatial`, which is slow, only on use.
from jaxtyping import Float

from eloftr_jax.toolkit import CELL, Fitted, Grey, Matches, Matrix3, resize, size_of, translation, view

# Fewer matches than this tell nothing.
FEWEST = 6
_NEIGHBOURS, _SAMPLES = 12, 150


class Views:
    """Two images as evidence. What a mask leaves out counts for nothing."""

    def __init__(self, *fitted: Fitted) -> None:
        self.greys = [x.grey for x in fitted]
        self.usable = [
            np.ones_like(grey) if x.mask is None else resize(x.mask.astype(np.float32), size_of(grey))
            for x, grey in zip(fitted, self.greys, strict=True)
        ]

    @cached_property
    def _details(self) -> list[Float[np.ndarray, "y x 2"]]:
        return [np.dstack([_detail(x, use, 15), use]) for x, use in zip(self.greys, self.usable, strict=True)]

    def likeness(self, centres: Matches, maps: Float[np.ndarray, "m 2 2"], swapped: bool) -> Float[np.ndarray, " m"]:
        """The correlation of patches six cells wide, which is more than the network or alignment compared."""
        steps = 3.0 * np.argwhere(np.ones((17, 17))) - 3 * CELL
        places = centres.keypoints0[:, None] + steps, centres.keypoints1[:, None] + steps @ maps
        a, b = (
            cv2.remap(x, np.clip(at, -9, 9999).astype(np.float32), None, cv2.INTER_LINEAR)
            for x, at in zip(self._details[:: -1 if swapped else 1], places, strict=True)
        )
        return np.abs(_correlation(a[..., 0], b[..., 0], a[..., 1] * b[..., 1]))

    def likeness_under(self, H_0to1: Matrix3, growth: float) -> float:
        """The correlation over all that a plane makes them share, in the view that shows it smaller."""
        (i, j), H = ((0, 1), H_0to1) if abs(growth) >= 1 else ((1, 0), np.linalg.inv(H_0to1))
        size, flags = size_of(self.greys[i]), cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP
        shared = self.usable[i] * cv2.warpPerspective(self.usable[j], H, size, flags=flags)
        a, b = (_detail(x, shared, 65).ravel() for x in (self.greys[i], view(self.greys[j], H, size)))
        return float(_correlation(a, b, shared.ravel()))

    def on_detail(self, found: Matches) -> Matches:
        """Blank parts match by the outline of what they surround, which any two pages share."""
        seen = np.zeros(len(found), bool)
        for points, image in zip((found.keypoints0, found.keypoints1), self.greys, strict=True):
            x, y = np.clip(np.rint(points), 0, np.subtract(size_of(image), 1)).astype(int).T
            contrast = cv2.morphologyEx(image, cv2.MORPH_GRADIENT, np.ones((5, 5), np.uint8))[y, x]
            seen |= contrast >= 0.1 * np.percentile(contrast, 90)
        return found[seen]


class Places(NamedTuple):
    """How many blocks of two cells match, in the image that has fewer; and a sample of them."""

    blocks: int
    some: Matches
    smooth: Float[np.ndarray, " m"]
    likeness: Float[np.ndarray, " m"]
    # The median likeness a little beside them. Lines of print and stripes have that too.
    beside: float


def places(found: Matches, views: Views) -> Places | None:
    if len(found) < FEWEST or len(found := views.on_detail(found)) < FEWEST:
        return None
    blocks = [
        np.unique(x // (2 * CELL) @ [1, 2**12], return_index=True)[1] for x in (found.keypoints0, found.keypoints1)
    ]
    # Neighbours are those of the view that shows things larger. In the other they would span a whole building.
    swap, count = len(blocks[0]) < len(blocks[1]), min(map(len, blocks))
    found = found[blocks[swap]] if count > _NEIGHBOURS else found
    found = found.swapped() if swap else found
    some = found[np.random.default_rng(0).permutation(len(found))[:_SAMPLES]]
    maps, smooth = local_maps(found, some)
    at, *beside = (
        views.likeness(some.moved(translation(*x), np.eye(3)), maps, swap) for x in ((0, 0), (12, 0), (0, 12))
    )
    return Places(count, some, smooth, at, float(np.median(beside, axis=1).max()))


def local_maps(found: Matches, centres: Matches) -> tuple[Float[np.ndarray, "m 2 2"], Float[np.ndarray, " m"]]:
    """The linear map around each centre, fitted to its neighbours, and the share of those that it explains."""
    near = scipy.spatial.KDTree(found.keypoints0).query(
        centres.keypoints0, range(2, min(_NEIGHBOURS + 2, len(found) + 1))
    )[1]
    steps0, steps1 = found.keypoints0[near] - centres.keypoints0[:, None], found.keypoints1[near]
    steps1, weight = steps1 - centres.keypoints1[:, None], np.ones(near.shape)
    for _ in range(4):
        weighted = (steps0 * weight[..., None]).mT
        # Neighbours on one line leave the map free across it. There it stays the identity.
        maps = np.linalg.solve(weighted @ steps0 + np.eye(2), weighted @ steps1 + np.eye(2))
        miss = np.linalg.norm(steps0 @ maps - steps1, axis=-1)
        weight = 1 / (1 + miss**2)
    return maps, np.mean(miss < 1 + 0.1 * np.linalg.norm(steps1, axis=-1), axis=1)


def _detail(image: Grey, use: Grey, side: int) -> Grey:
    fine, wide = (cv2.blur(image * use, (x, x)) / (cv2.blur(use, (x, x)) + 1e-6) for x in (3, side))
    return fine - wide


def _correlation(a: np.ndarray, b: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return (weight * a * b).sum(-1) / np.sqrt((weight * a * a).sum(-1) * (weight * b * b).sum(-1) + 1e-12)
