"""A COLMAP database to a model."""

import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pycolmap
from scipy.spatial.transform import Rotation

from eloftr_jax.io.colmap import as_matrix
from eloftr_jax.ops.geometry import Pose, camera_centre, pose_distance


def triangulate(database: Path, root: Path, posed: pycolmap.Reconstruction) -> pycolmap.Reconstruction:
    options = pycolmap.IncrementalPipelineOptions(random_seed=0)
    options.triangulation.ignore_two_view_tracks = posed.num_images() > 2
    with tempfile.TemporaryDirectory() as scratch:
        return pycolmap.triangulate_points(posed, database, root, scratch, options=options)


def map_images(database: Path, root: Path, count: int, fixed_cameras: bool) -> pycolmap.Reconstruction | None:
    """The model with the most images, if any could be started."""
    options = pycolmap.IncrementalPipelineOptions(random_seed=0, min_model_size=min(10, max(count // 2, 2)))
    options.ba_refine_focal_length = options.ba_refine_extra_params = not fixed_cameras
    options.triangulation.ignore_two_view_tracks = count > 2

    def attempt() -> list[pycolmap.Reconstruction]:
        with tempfile.TemporaryDirectory() as scratch:
            return list(pycolmap.incremental_mapping(database, root, scratch, options).values())

    models = attempt()
    # On a walk straight ahead, as along a street, COLMAP starts from no pair, or from a stray one that leads nowhere.
    if all(2 * model.num_reg_images() < count for model in models):
        options.mapper.init_max_forward_motion, options.mapper.init_min_tri_angle = 1.0, 8.0
        models += attempt()
    return max(models, key=lambda model: model.num_reg_images(), default=None)


def registered_poses(model: pycolmap.Reconstruction) -> dict[str, Pose]:
    return {image.name: as_matrix(image.cam_from_world()) for image in model.images.values() if image.has_pose}


def align(model: pycolmap.Reconstruction, truth: Mapping[str, Pose]) -> dict[str, tuple[float, float]]:
    """Moves the model to the truth's frame and scale, and returns each camera's distance and angle from it.

    Cameras often stand nearly in a line, so the rotation comes from where they look, not where they stand.
    """
    poses = {name: T for name, T in registered_poses(model).items() if name in truth}
    if len(poses) < 2:
        return {}
    R = Rotation.from_matrix([truth[name][:3, :3].T @ T[:3, :3] for name, T in poses.items()]).mean().as_matrix()
    ours, theirs = (np.array([camera_centre(table[name]) for name in poses]) for table in (poses, truth))
    ours = ours @ R.T
    scale = np.linalg.norm(theirs - theirs.mean(axis=0)) / np.linalg.norm(ours - ours.mean(axis=0))
    model.transform(pycolmap.Sim3d(scale, pycolmap.Rotation3d(R), theirs.mean(axis=0) - scale * ours.mean(axis=0)))
    return {name: pose_distance(T, truth[name]) for name, T in registered_poses(model).items() if name in truth}
