"""Photo folders and TFDS image sets, as sources of synthetic pairs."""

from importlib import resources
from pathlib import Path

import cv2
import numpy as np

from eloftr_jax.data.shards import Options, write_store
from eloftr_jax.data.store import Record, tfds
from eloftr_jax.errors import InputError
from eloftr_jax.io.decoding import read_raster
from eloftr_jax.io.files import PathLike, read_bytes, stamp
from eloftr_jax.io.images import Reading, list_images, load, load_image, to_bytes
from eloftr_jax.io.levels import Shown

# Photos that scikit-image installs. Its stereo pair is left out, since the demo measures on that.
_SAMPLES = [
    "astronaut.png",
    "brick.png",
    "camera.png",
    "chelsea.png",
    "coffee.png",
    "coins.png",
    "gravel.png",
    "grass.png",
    "ihc.png",
    "rocket.jpg",
]


def prepare_photos(folder: PathLike, output: PathLike, options: Options = Options()) -> None:
    """`folder` may be "samples"."""
    if str(folder) == "samples":
        root, names = Path(str(resources.files("skimage.data"))), _SAMPLES
    else:
        root, names = Path(folder), list_images(folder)
    write_store(
        output,
        names,
        lambda i: photo_record(root / names[i], names[i]),
        lambda i: stamp(root / names[i]),
        None,
        options,
    )


def photo_record(path: Path, name: str, upright: bool = False) -> Record:
    """Decodes the photo now, so that a bad file stops the preparation and not the training."""
    load_image(path, exif=False)
    data = read_bytes(path)
    turned = upright and read_raster(path, name, colour=False).orientation != 1
    if turned or not data.startswith((b"\xff\xd8", b"\x89PNG")):  # TFDS images are JPEG or PNG.
        data = encode_png(load(path, None, name, Reading(upright, channels=3)).pixels)
    return {"name": name.encode(errors="replace").decode(), "image": data}


def encode_png(image: Shown) -> bytes:
    """In colour only if it has any."""
    pixels = to_bytes(image)
    if pixels.ndim == 3:
        pixels = pixels[..., ::-1] if np.ptp(pixels, axis=2).any() else pixels[..., 0]
    return cv2.imencode(".png", pixels)[1].tobytes()


def prepare_tfds(name: str, data_dir: PathLike, download: bool) -> Path:
    """The folder of a set from the TFDS catalogue, built in ArrayRecord form if `download` allows."""
    try:
        builder = tfds.builder(name, data_dir=str(data_dir), file_format="array_record")
        if download and not builder.is_prepared():
            builder.download_and_prepare()
    except tfds.core.DatasetNotFoundError:
        raise InputError(f"{name}: not in the TFDS catalogue") from None
    except (ImportError, OSError, tfds.download.DownloadError) as error:
        raise InputError(f"{name}: TFDS could not build it: {error}") from None
    if not builder.is_prepared():
        raise InputError(f"{name}: not built in {data_dir} yet; pass --download to fetch it")
    return Path(builder.data_dir)
