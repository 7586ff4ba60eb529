"""Makes a real view harder than it was for the matcher that labelled it."""

import cv2
import numpy as np

from eloftr_jax.data.config import SyntheticConfig
from eloftr_jax.data.pair import View, padded_view
from eloftr_jax.data.photometric import photograph
from eloftr_jax.data.render import sample_photo
from eloftr_jax.data.synthetic import spread
from eloftr_jax.ops.geometry import translation, turn


def harder(view: View, config: SyntheticConfig, rng: np.random.Generator) -> View:
    """Each view of a pair takes half of the limits. An affine map moves into K and leaves the depths as they are."""
    height, width = view.size.tolist()
    squeeze = np.cos(np.radians(config.tilt * spread(config, rng))) ** 0.5
    axis, zoom = turn(2, rng.uniform(0, 180)), config.zoom ** (abs(spread(config, rng)) / 2)
    linear = turn(2, config.rotation / 2 * spread(config, rng)) @ axis @ np.diag([zoom * squeeze, zoom, 1]) @ axis.T
    focus = np.array([width, height]) * (0.5 + (1 - 1 / zoom) * rng.uniform(-0.5, 0.5, 2))
    A = translation(width / 2, height / 2) @ linear @ translation(*-focus)
    image = sample_photo(view.image[:height, :width], np.linalg.inv(A), (width, height))
    depth = cv2.warpAffine(view.depth[:height, :width], A[:2], (width, height), flags=cv2.INTER_NEAREST)
    return padded_view(photograph(image, config, rng), depth, A @ view.K, (view.image.shape[1], len(view.image)))
