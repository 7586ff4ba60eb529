"""Which pixels of image 1 decide where one match lands."""

import jax
import numpy as np

from eloftr_jax import functional, load_weights
from eloftr_jax.evaluation.seeded import shifted_pair

# The paper's head, since alignment would hide the network behind the pixels.
weights = load_weights(align=False, consensus=False)
image0, image1 = (image[None] for image in shifted_pair(128, 96))
found = functional.match(weights, image0, image1)
slot = found.confidence[0].argmax()


def landing_x(image1: jax.Array) -> jax.Array:
    return functional.match(weights, image0, image1).keypoints1[0, slot, 0]


saliency = np.abs(jax.jit(jax.grad(landing_x))(image1)[0])
peak = np.unravel_index(saliency.argmax(), saliency.shape)[::-1]
print(f"The match lands at {found.keypoints1[0, slot]}; the pixel that matters most is {np.array(peak)}")
