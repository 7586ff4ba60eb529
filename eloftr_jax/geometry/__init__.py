"""Two-view geometry from padded matches, as jitted and differentiable functions."""

from eloftr_jax.geometry.errors import auc, corner_error, fundamental_of, pose_error, sampson_error
from eloftr_jax.geometry.estimators import Fundamental, Homography, RelativePose, fundamental, homography, relative_pose

__all__ = [
    "Fundamental",
    "Homography",
    "RelativePose",
    "auc",
    "corner_error",
    "fundamental",
    "fundamental_of",
    "homography",
    "pose_error",
    "relative_pose",
    "sampson_error",
]
