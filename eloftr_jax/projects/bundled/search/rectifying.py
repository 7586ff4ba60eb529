"""Matches a pair again with a homography taken out. All points are in the fitted pixels."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from eloftr_jax.toolkit import (
    CELL,
    Fitted,
    Grey,
    Head,
    Job,
    Matches,
    Matrix3,
    Points,
    crop_around,
    inside,
    jacobian,
    shows,
    size_of,
    transform,
    view,
)

# Magnifying less than the first is not worth a pass, and more than the second shows only blur.
_LEAST_ZOOM, _MOST_ZOOM = 1.3, 3.0


# A job, and what takes its matches to the fitted pixels.
Rectified = tuple[Job[None], Callable[[Matches], Matches]]


class Rectifier:
    def __init__(self, fitted0: Fitted, fitted1: Fitted) -> None:
        self._fitted, self._images = (fitted0, fitted1), (fitted0.pixels, fitted1.pixels)

    def through(self, H_0to1: Matrix3, around: Matches | None = None, head: Head | None = None) -> Rectified:
        """Warps the view that shows the plane larger into the other's frame, and magnifies what they share, or else the
        part that holds `around`."""
        (which, H, focus), crop = self._frame(H_0to1), self._crop(H_0to1, around)
        frame, other, size = self._images[which], self._images[1 - which], size_of(self._images[which])
        if crop[0, 0] < 1:
            own, to_own = self._details[which]
            frame, H, focus = view(own, to_own @ crop, size), H @ crop, np.array(size) / 2
        source, to_source = self._details[1 - which]

        def undo(found: Matches) -> Matches:
            found = found[shows(H, found.keypoints1, size_of(other))].moved(crop, H)
            return found.swapped() if which else found

        return Job((frame, view(source, to_source @ H, size, focus)), None, head=head), undo

    def _frame(self, H_0to1: Matrix3) -> tuple[int, Matrix3, np.ndarray]:
        """Which view shows the plane smaller, the map from it to the other, and a point of it that both show."""
        width, height = size_of(self._images[0])
        points = np.argwhere(np.ones((9, 9)))[:, ::-1] / 8 * (width - 1, height - 1)
        with np.errstate(all="ignore"):
            seen = inside(transform(H_0to1, points), size_of(self._images[1]))
        centre1 = np.array([size_of(self._images[1])]) / 2
        focus = points[seen].mean(axis=0) if seen.any() else transform(np.linalg.inv(H_0to1), centre1)[0]
        # An image that was shrunk has more to give, and is the one to warp even at an equal scale.
        shrunk0, shrunk1 = (fitted.to_input[0, 0] for fitted in self._fitted)
        if np.sqrt(abs(np.linalg.det(jacobian(H_0to1, focus)))) * (shrunk1 / shrunk0) ** 2 >= 1:
            return 0, H_0to1, focus
        return 1, np.linalg.inv(H_0to1), transform(H_0to1, focus[None])[0]

    def _crop(self, H_0to1: Matrix3, around: Matches | None) -> Matrix3:
        """To the part of the frame that holds these matches, or else to all that both images show of the plane."""
        which, H, _ = self._frame(H_0to1)
        if around is None:
            points = _shared_cells(H, self._images[which], self._images[1 - which])
        else:
            points = around.keypoints1 if which else around.keypoints0
        crop = crop_around(points, size_of(self._images[which]), _MOST_ZOOM) if len(points) else np.eye(3)
        return crop if crop[0, 0] * _LEAST_ZOOM <= 1 else np.eye(3)

    @cached_property
    def _details(self) -> list[tuple[Grey, Matrix3]]:
        return [fitted.detail() for fitted in self._fitted]


def _shared_cells(H: Matrix3, image: Grey, other: Grey) -> Points:
    """The cells of `image` that `H` takes into `other`."""
    cells = CELL * np.argwhere(np.ones((len(image) // CELL, image.shape[1] // CELL)))[:, ::-1]
    with np.errstate(all="ignore"):
        return cells[inside(transform(H, cells), size_of(other))]
