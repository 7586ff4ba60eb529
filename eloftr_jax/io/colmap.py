"""COLMAP's models and conventions."""

from pathlib import Path

import pycolmap

from eloftr_jax.errors import InputError
from eloftr_jax.io.locations import require_local
from eloftr_jax.ops.geometry import Pose, pose

# COLMAP has the top-left pixel's centre at (0.5, 0.5).
COLMAP_OFFSET = 0.5

pycolmap.logging.minloglevel = int(pycolmap.logging.FATAL)


def as_matrix(transform: pycolmap.Rigid3d) -> Pose:
    return pose(transform.rotation.matrix(), transform.translation)


def read_model(folder: Path) -> pycolmap.Reconstruction:
    """`folder` holds COLMAP's files, text or binary, or has them in 0/, sparse/ or sparse/0/."""
    require_local(folder, "COLMAP reads it")
    for place in (folder, folder / "0", folder / "sparse", folder / "sparse" / "0"):
        if any(place.glob("points3D.*")):
            try:
                return pycolmap.Reconstruction(place)
            except (ValueError, RuntimeError, IndexError, MemoryError) as error:
                raise InputError(f"{place}: the COLMAP model is damaged ({error})") from None
    raise InputError(f"{folder}: no COLMAP model here: expected cameras, images and points3D files")
