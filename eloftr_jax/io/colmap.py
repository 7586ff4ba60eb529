"""COLMAP's models and conventions."""

import errno
import os
import tempfile
from pathlib import Path

import pycolmap

from eloftr_jax.errors import InputError
from eloftr_jax.io.files import read_text
from eloftr_jax.io.lists import image_name
from eloftr_jax.io.locations import require_local
from eloftr_jax.io.tables import is_number
from eloftr_jax.ops.geometry import Pose, pose

# COLMAP has the top-left pixel's centre at (0.5, 0.5).
COLMAP_OFFSET = 0.5

pycolmap.logging.minloglevel = int(pycolmap.logging.FATAL)


def as_matrix(transform: pycolmap.Rigid3d) -> Pose:
    return pose(transform.rotation.matrix(), transform.translation)


def read_model(folder: Path) -> pycolmap.Reconstruction:
    """`folder` holds COLMAP's files, text or binary, or has them in 0/, sparse/ or sparse/0/."""
    place = model_folder(folder)
    try:
        model = pycolmap.Reconstruction(place) if (place / "images.bin").exists() else _read_text_model(place)
        for image in model.images.values():
            image.name = image_name(image.name)
    except InputError:
        raise
    except (ValueError, RuntimeError, IndexError, MemoryError) as error:
        raise InputError(f"{place}: the COLMAP model is damaged ({error})") from None
    return model


def model_folder(folder: Path) -> Path:
    require_local(folder, "COLMAP reads it")
    for place in (folder, folder / "0", folder / "sparse", folder / "sparse" / "0"):
        if any(all((place / f"{part}.{form}").exists() for part in ("cameras", "images")) for form in ("bin", "txt")):
            return place
    raise InputError(f"{folder}: no COLMAP model here: expected cameras, images and points3D files")


def write_model(model: pycolmap.Reconstruction, folder: Path) -> None:
    """COLMAP does not notice a write that fails, so the sizes are checked, and that the disk still has room."""
    folder.mkdir()
    model.write_binary(folder)
    images = [image for image in model.images.values() if image.has_pose]
    sizes = {
        "cameras.bin": sum(24 + 8 * len(camera.params) for camera in model.cameras.values()),
        "images.bin": sum(73 + len(image.name.encode()) + 24 * image.num_points2D() for image in images),
        "points3D.bin": sum(51 + 8 * point.track.length() for point in model.points3D.values()),
    }
    (probe := folder / "probe").write_bytes(bytes(2**13))
    probe.unlink()
    if any((folder / name).stat().st_size < 8 + size for name, size in sizes.items()):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def _read_text_model(place: Path) -> pycolmap.Reconstruction:
    """COLMAP cuts a name at a space, and takes every second line for points even where other tools leave those out."""

    def lines(name: str) -> list[str]:
        text = read_text(place / name) if (place / name).is_file() and (place / name).stat().st_size else ""
        return [" ".join(line.split()) if name != "images.txt" else line.strip() for line in text.split("\n")]

    parts = {name: lines(f"{name}.txt") for name in ("cameras", "images", "points3D", "rigs", "frames")}
    parts = {name: [line for line in part if line and not line.startswith("#")] for name, part in parts.items()}
    names: dict[int, str] = {}
    images: list[str] = []
    for line in parts["images"]:
        fields = line.split(None, 9)
        if len(fields) == 10 and (len(line.split()) % 3 or not all(map(is_number, fields[9].split()))):
            names[int(fields[0])] = fields[9].strip('"')
            images += [" ".join([*fields[:9], fields[0]]), ""]
        elif not images or images[-1] or len(line.split()) % 3:
            raise InputError(f"{place / 'images.txt'}: neither an image nor its points: {line[:60]}")
        elif parts["points3D"]:
            images[-1] = " ".join(line.split())
    with tempfile.TemporaryDirectory() as scratch:
        for name, part in (parts | {"images": images}).items():
            if part or name not in ("rigs", "frames"):
                Path(scratch, f"{name}.txt").write_text("".join(f"{line}\n" for line in part))
        model = pycolmap.Reconstruction(scratch)
    for number, image in model.images.items():
        image.name = names[number]
    return model
