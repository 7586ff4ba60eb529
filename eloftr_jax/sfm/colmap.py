"""Keypoints and their tracks to a COLMAP model."""

import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import pycolmap
from scipy.spatial.transform import Rotation

from eloftr_jax.errors import InputError
from eloftr_jax.ops.geometry import Pose, camera_centre, pose_distance
from eloftr_jax.sfm.cameras import COLMAP_OFFSET, as_matrix
from eloftr_jax.sfm.tracks import ImagePair, Keypoints, shared

pycolmap.logging.minloglevel = int(pycolmap.logging.FATAL)


def write_database(
    path: Path,
    root: Path,
    keypoints: Mapping[str, Keypoints],
    pairs: Iterable[ImagePair],
    cameras: Mapping[str, pycolmap.Camera],
    single_camera: bool,
) -> None:
    """Images without an entry in `cameras` get COLMAP's guess, from EXIF if there is any."""
    pycolmap.Database.open(path).close()
    modes = pycolmap.CameraMode
    mode = modes.PER_IMAGE if cameras else modes.SINGLE if single_camera else modes.AUTO
    pycolmap.import_images(path, root, mode, list(keypoints))
    with pycolmap.Database.open(path) as database:
        images = {image.name: image for image in database.read_all_images()}
        for name, (points, _) in keypoints.items():
            if name not in images:
                raise InputError(f"{root / name}: COLMAP cannot read it, or its size differs from the single camera's")
            database.write_keypoints(images[name].image_id, (points + COLMAP_OFFSET).astype(np.float32))
            if name in cameras:
                camera = database.read_camera(images[name].camera_id)
                camera.model, camera.params, camera.has_prior_focal_length = (
                    cameras[name].model,
                    cameras[name].params.tolist(),
                    True,
                )
                database.update_camera(camera)
        for name0, name1 in pairs:
            image0, image1, matches = (
                images[name0],
                images[name1],
                shared(keypoints[name0], keypoints[name1]).astype(np.uint32),
            )
            database.write_matches(image0.image_id, image1.image_id, matches)
            sides = [
                (database.read_camera(image.camera_id), keypoints[image.name].points + COLMAP_OFFSET)
                for image in (image0, image1)
            ]
            options = pycolmap.TwoViewGeometryOptions(ransac={"random_seed": 0})
            geometry = pycolmap.estimate_two_view_geometry(*sides[0], *sides[1], matches, options)
            database.write_two_view_geometry(image0.image_id, image1.image_id, geometry)


def map_images(database: Path, root: Path, count: int, fixed_cameras: bool) -> pycolmap.Reconstruction | None:
    """The model with the most images, if any could be started."""
    options = pycolmap.IncrementalPipelineOptions(random_seed=0, min_model_size=min(10, max(count // 2, 2)))
    options.ba_refine_focal_length = options.ba_refine_extra_params = not fixed_cameras
    options.triangulation.ignore_two_view_tracks = count > 2
    with tempfile.TemporaryDirectory() as scratch:
        models = pycolmap.incremental_mapping(database, root, scratch, options)
    return max(models.values(), key=lambda model: model.num_reg_images(), default=None)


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


def read_model(folder: Path) -> pycolmap.Reconstruction:
    """`folder` holds COLMAP's files, or has them in sparse/ or sparse/0/."""
    for place in (folder, folder / "sparse", folder / "sparse" / "0"):
        if any(place.glob("points3D.*")):
            try:
                return pycolmap.Reconstruction(place)
            except (ValueError, RuntimeError, IndexError, MemoryError) as error:
                raise InputError(f"{place}: the COLMAP model is damaged ({error})") from None
    raise InputError(f"{folder}: no COLMAP model here: expected cameras, images and points3D files")
