"""A COLMAP model against its photos."""

import functools
from pathlib import Path
from typing import cast

import numpy as np
import pycolmap

from eloftr_jax.data.consistency import Posed, check_geometry, neighbours
from eloftr_jax.io.colmap import COLMAP_OFFSET, as_matrix
from eloftr_jax.io.files import read_bytes
from eloftr_jax.io.images import stored_size
from eloftr_jax.ops.geometry import Points, resize_matrix, transform


def check_model(model: pycolmap.Reconstruction, root: Path, source: Path) -> None:
    """Its poses against its photos, which may be smaller or larger copies."""

    def rays(image: pycolmap.Image, points: Points) -> np.ndarray:
        camera, path = cast(pycolmap.Camera, image.camera), root / image.name
        to_camera = resize_matrix(stored_size(read_bytes(path), str(path)), (camera.width, camera.height))
        return np.asarray(camera.cam_ray_from_img(transform(to_camera, points) + COLMAP_OFFSET))

    images = sorted((image for image in model.images.values() if image.has_pose), key=lambda image: image.name)
    views = [Posed(root / x.name, functools.partial(rays, x), as_matrix(x.cam_from_world())) for x in images]
    # A model that has points was fitted to its photos, and SIFT may take one of two like walls for the other.
    check_geometry(neighbours(views), source, only_if_explained=model.num_points3D() > 0)
