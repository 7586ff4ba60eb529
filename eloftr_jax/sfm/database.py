"""COLMAP's database: cameras and images first, and later their keypoints and matches."""

import contextlib
import re
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np
import pycolmap
from PIL import Image

from eloftr_jax.errors import InputError
from eloftr_jax.io.colmap import COLMAP_OFFSET
from eloftr_jax.io.exif import camera_tags
from eloftr_jax.io.files import read_bytes
from eloftr_jax.io.images import load_colour
from eloftr_jax.sfm.cameras import check_camera, is_bent
from eloftr_jax.sfm.collect import Collection, ImagePair
from eloftr_jax.sfm.tracks import Keypoints, shared


@contextlib.contextmanager
def readable_photos(photos: Collection) -> Iterator[Path]:
    """A folder from which COLMAP can read every photo: links to JPEGs and PNGs, and JPEG copies of the rest."""
    with tempfile.TemporaryDirectory() as scratch:
        for name, photo in photos.photos.items():
            if not (path := Path(scratch, name).resolve()).is_relative_to(Path(scratch).resolve()):
                raise InputError(f"{name}: COLMAP needs names that lie within the folder of photos")
            path.parent.mkdir(parents=True, exist_ok=True)
            if read_bytes(photo.path, 4).startswith((b"\xff\xd8", b"\x89PNG")):
                path.symlink_to(photo.path.absolute())
            else:
                pixels = load_colour(photo.path, photos.matcher.readings[0]._replace(exif=False))
                Image.fromarray(pixels).save(path, "JPEG", exif=camera_tags(read_bytes(photo.path)))
        try:
            yield Path(scratch)
        except (RuntimeError, ValueError) as error:
            if not re.search("sqlite|database factory", str(error), re.IGNORECASE):
                raise
            raise InputError(f"{scratch}: cannot write COLMAP's database; is that disk full? ({error})") from None


def add_images(
    path: Path,
    folder: Path,
    photos: Collection,
    cameras: Mapping[str, pycolmap.Camera],
    single: bool,
    model: str | None,
) -> None:
    """Images without an entry in `cameras` get COLMAP's guess, from EXIF if there is any."""
    pycolmap.Database.open(path).close()
    modes, options = pycolmap.CameraMode, pycolmap.ImageReaderOptions(camera_model=model or "SIMPLE_RADIAL")
    if "FISHEYE" in options.camera_model:  # COLMAP would start from a normal lens.
        options.default_focal_length_factor = 0.6
    pycolmap.import_images(
        path,
        folder,
        modes.PER_IMAGE if cameras else modes.SINGLE if single else modes.AUTO,
        sorted(photos.photos),
        options,
    )
    with pycolmap.Database.open(path) as database:
        images = {image.name: image for image in database.read_all_images()}
        for name, photo in photos.photos.items():
            if name not in images:
                raise InputError(f"{photo.path}: COLMAP cannot read it, or its size differs from the single camera's")
            camera = database.read_camera(images[name].camera_id)
            if name in cameras:
                check_camera(cameras[name], photo.size, photo.path)
                camera.model, camera.params = cameras[name].model, cameras[name].params.tolist()
            # An unknown lens starts out straight, but nobody names such a model for one that is.
            wide = name not in cameras and camera.model_name in ("EUCM", "FOV")
            if wide or is_bent(camera):
                photos.bent.add(name)
            # COLMAP verifies no pair of a fisheye whose focal length it calls a guess.
            camera.has_prior_focal_length |= name in cameras or name in photos.bent
            database.update_camera(camera)


def add_posed_images(path: Path, known: pycolmap.Reconstruction, photos: Collection) -> pycolmap.Reconstruction:
    """Returns the cameras and poses that `known` has for these photos, as a model without points."""
    model = pycolmap.Reconstruction()
    for image in (image for image in known.images.values() if image.name in photos.photos):
        camera, photo = image.camera, photos.photos[image.name]
        check_camera(camera, photo.size, photo.path)
        if is_bent(camera):
            photos.bent.add(image.name)
        if not model.exists_camera(camera.camera_id):
            camera.has_prior_focal_length = True
            model.add_camera_with_trivial_rig(camera)
        bare = pycolmap.Image(name=image.name, camera_id=camera.camera_id, image_id=image.image_id)
        model.add_image_with_trivial_frame(bare, image.cam_from_world())
    with pycolmap.Database.open(path) as database:
        for write, parts in (
            (database.write_camera, model.cameras),
            (database.write_rig, model.rigs),
            (database.write_frame, model.frames),
            (database.write_image, model.images),
        ):
            for part in parts.values():
                write(part, True)  # Under its own number.
    return model


def add_matches(path: Path, keypoints: Mapping[str, Keypoints], pairs: Iterable[ImagePair]) -> None:
    options = pycolmap.TwoViewGeometryOptions(ransac={"random_seed": 0, "max_num_trials": 2000})
    with pycolmap.Database.open(path) as database:
        images = {image.name: image for image in database.read_all_images()}
        for name, (points, _) in keypoints.items():
            database.write_keypoints(images[name].image_id, (points + COLMAP_OFFSET).astype(np.float32))
        for pair in pairs:
            id0, id1 = (images[name].image_id for name in pair)
            matches = shared(keypoints[pair[0]], keypoints[pair[1]]).astype(np.uint32)
            database.write_matches(id0, id1, matches)
            sides = [
                (database.read_camera(images[name].camera_id), keypoints[name].points + COLMAP_OFFSET) for name in pair
            ]
            database.write_two_view_geometry(
                id0, id1, pycolmap.estimate_two_view_geometry(*sides[0], *sides[1], matches, options)
            )
