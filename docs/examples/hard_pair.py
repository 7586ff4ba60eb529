"""Draws the README's picture: a photo, and a copy of it turned, tilted, zoomed and darkened."""

import sys

import cv2
import numpy as np
import skimage.data

from eloftr_jax import Matcher
from eloftr_jax.io.drawing import draw_matches, save_picture

photo = skimage.data.astronaut()  # NASA's portrait of Eileen Collins, in the public domain.
corners = np.float32([[0, 0], [511, 0], [511, 511], [0, 511]])
H = cv2.getPerspectiveTransform(corners, np.float32([[690, 330], [190, 600], [10, 130], [330, -20]]))
other = cv2.warpPerspective(photo, H, (640, 512), flags=cv2.INTER_CUBIC, borderValue=(70, 70, 80))
dusk = (other / 255) ** 1.4 * np.linspace(0.5, 1, 640)[:, None] * [235, 225, 255]
other = (dusk + np.random.default_rng(0).normal(0, 3, dusk.shape)).clip(0, 255).astype(np.uint8)

found = Matcher().match(photo, other)
error = np.linalg.norm(cv2.perspectiveTransform(found.keypoints0[None], H)[0] - found.keypoints1, axis=1)
caption = f"{len(found)} matches, {np.mean(error < 1):.0%} within 1 px"
print(caption)
if __name__ == "__main__":
    picture = draw_matches(photo, other, found.keypoints0, found.keypoints1, caption=caption)
    save_picture(picture, sys.argv[1] if len(sys.argv) > 1 else "hard_pair.jpg")
