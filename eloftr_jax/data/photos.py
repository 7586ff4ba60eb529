"""Photo folders and TFDS image sets, as sources of synthetic pairs."""

from importlib import resources
from pathlib import Path

import cv2

from eloftr_jax.data.shards import Options, write_store
from eloftr_jax.data.store import Record, tfds
from eloftr_jax.errors import InputError
from eloftr_jax.io.files import PathLike, read_bytes
from eloftr_jax.io.images import list_images, load_image, to_bytes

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
    write_store(output, names, lambda i: photo_record(root / names[i], names[i]), None, options)


def photo_record(path: Path, name: str) -> Record:
    """Decodes the photo now, so that a bad file stops the preparation and not the training."""
    grey, data = load_image(path, exif=False), read_bytes(path)
    if not data.startswith((b"\xff\xd8", b"\x89PNG")):  # TFDS images are JPEG or PNG.
        data = cv2.imencode(".png", to_bytes(grey))[1].tobytes()
    return {"name": name.encode(errors="replace").decode(), "image": data}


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
