"""The matcher inside an NNX model, with a gradient from a homography's error to its weights."""

import jax
import jax.numpy as jnp
import numpy as np
import skimage.data
from flax import nnx

from eloftr_jax import functional, geometry, load_weights

weights = load_weights(align=False, consensus=False)


class Registration(nnx.Module):
    def __init__(self) -> None:
        self.gain = nnx.Param(jnp.ones(()))
        self.matcher = nnx.bridge.ToNNX(functional.Matching(weights.config))
        for name, part in weights.variables["params"].items():
            setattr(self.matcher, name, nnx.data(jax.tree.map(nnx.Param, part)))

    def __call__(self, image0: jax.Array, image1: jax.Array) -> geometry.Homography:
        return geometry.homography(jax.random.key(0), self.matcher(image0, self.gain * image1))


photo = skimage.data.camera()[None] / np.float32(255)
images, truth = (
    (photo[:, 100:196, 200:328], photo[:, 103:199, 205:333]),
    np.array([[1, 0, -5], [0, 1, -3], [0, 0, 1.0]]),
)


@nnx.jit
@nnx.value_and_grad
def corner_error(model: Registration) -> jax.Array:
    return geometry.corner_error(model(*images).H, truth, np.array([128, 96])).mean()


error, gradient = corner_error(Registration())
norms = {
    name: float(jnp.sqrt(sum(map(jnp.vdot, *[jax.tree.leaves(part)] * 2)))) for name, part in gradient.matcher.items()
}
print(f"The corners are {error:.2f} px off. Gradient norms: {norms}")
