"""A COLMAP model against its photos."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import pycolmap

from eloftr_jax.data.consistency import check_geometry, neighbours
from eloftr_jax.data.evidence import Posed
from eloftr_jax.io.colmap import COLMAP_OFFSET, as_matrix
from eloftr_jax.ops.geometry import Points, resize_matrix, transform


def check_model(model: pycolmap.Reconstruction, root: Path, source: Path) -> None:
    """Its poses against its photos, which may be smaller or larger copies."""

    def rays(camera: Any, points: Points, size: tuple[int, int]) -> np.ndarray:
        to_camera = resize_matrix(size, (camera.width, camera.height))
        return np.asarray(camera.cam_ray_from_img(transform(to_camera, points) + COLMAP_OFFSET))

    images = sorted((image for image in model.images.values() if image.has_pose), key=lambda image: image.name)
    views = [Posed(root / x.name, functools.partial(rays, x.camera), as_matrix(x.cam_from_world())) for x in images]
    check_geometry(neighbours(views), source, quaternions=True, fitted=model.num_points3D() > 0)
