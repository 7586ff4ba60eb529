import io
import struct
import zlib

import cv2
import jax.numpy as jnp
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageOps

from eloftr_jax import InputError
from eloftr_jax.io.images import list_images, load_image, load_mask
from tests.helpers import damaged, photo

RGB = photo((96, 64))
GREY = cv2.cvtColor(RGB, cv2.COLOR_RGB2GRAY)
CLEAN = GREY / np.float32(255)
ALPHA = np.full_like(GREY, 200)


def deep(x, bits):
    return np.rint(x / 255 * (2**bits - 1)).astype(np.uint16)


def pil(image, kind, **options):
    image = Image.fromarray(image) if isinstance(image, np.ndarray) else image
    image.save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


def opencv(image, suffix):
    return cv2.imencode(suffix, image[..., ::-1] if image.ndim == 3 else image)[1].tobytes()


def tiff(image, **options):
    tifffile.imwrite(file := io.BytesIO(), image, **options)
    return file.getvalue()


def palette():
    image = Image.fromarray(255 - GREY).convert("P")
    image.putpalette([255 - i for i in range(256) for _ in range(3)])
    return image


FILES = {
    "grey png": pil(GREY, "PNG"),
    "rgb png": pil(RGB, "PNG"),
    "rgba png": pil(np.dstack([RGB, ALPHA]), "PNG"),
    "grey and alpha png": pil(np.dstack([GREY, ALPHA]), "PNG"),
    "palette png": pil(palette(), "PNG"),
    "16-bit png": opencv(deep(GREY, 16), ".png"),
    "12-bit png": opencv(deep(GREY, 12), ".png"),
    "12-bit rgb png": opencv(deep(RGB, 12), ".png"),
    "webp": pil(RGB, "WEBP", lossless=True),
    "bmp": pil(RGB, "BMP"),
    "ppm": pil(RGB, "PPM"),
    "16-bit pgm": opencv(deep(GREY, 16), ".pgm"),
    "12-bit ppm": opencv(deep(RGB, 12), ".ppm"),
    "tiff": tiff(RGB),
    "lzw tiff": pil(RGB, "TIFF", compression="tiff_lzw"),
    "planar tiff": tiff(np.moveaxis(RGB, 2, 0), photometric="rgb", planarconfig="separate"),
    "big-endian tiff": tiff(deep(GREY, 16), byteorder=">"),
    "white-is-zero tiff": tiff(255 - GREY, photometric="miniswhite"),
    "12-bit rgb lzw tiff": opencv(deep(RGB, 12), ".tiff"),
    "float tiff": tiff(CLEAN),
    "float rgb tiff": tiff(RGB / 255.0),
    "palette tiff": pil(palette(), "TIFF"),
    "cmyk tiff": pil(Image.fromarray(RGB).convert("CMYK"), "TIFF"),
}
ARRAYS = {
    "rgb": RGB,
    "one channel": GREY[..., None],
    "channels first": np.moveaxis(RGB, 2, 0),
    "batch of one": CLEAN[None, None],
    "float64": GREY / 255.0,
    "float up to 255": GREY.astype(np.float32),
    "int64": GREY.astype(int),
    "12 in 16": deep(GREY, 12),
    "reversed strides": RGB[::-1, ::-1].copy()[::-1, ::-1],
    "jax": jnp.asarray(CLEAN),
    "pil": Image.fromarray(RGB),
    "pil palette": palette(),
    "pil 16 bit": Image.fromarray(deep(GREY, 16)),
}


@pytest.mark.parametrize("kind", FILES)
def test_every_lossless_file_gives_the_clean_pixels(tmp_path, kind):
    path = tmp_path / "fotó 写真.JPG"
    path.write_bytes(FILES[kind])
    np.testing.assert_allclose(load_image(path), CLEAN, atol=2e-4)


@pytest.mark.parametrize("kind", ARRAYS)
def test_every_array_gives_the_clean_pixels(kind):
    loaded = load_image(ARRAYS[kind])
    assert loaded.dtype == np.float32
    np.testing.assert_allclose(loaded, CLEAN, atol=2e-4)


def test_jpegs(tmp_path):
    for name, data in {
        "plain": pil(RGB, "JPEG", quality=98),
        "progressive": pil(RGB, "JPEG", quality=98, progressive=True),
        "cmyk": pil(Image.fromarray(RGB).convert("CMYK"), "JPEG", quality=98),
    }.items():
        (tmp_path / name).write_bytes(data)
        assert np.abs(load_image(tmp_path / name) - CLEAN).mean() < 0.005
    as_the_authors_read_it = cv2.imread(tmp_path / "plain", cv2.IMREAD_GRAYSCALE)
    np.testing.assert_array_equal(load_image(tmp_path / "progressive"), as_the_authors_read_it / np.float32(255))


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize(
    ("kind", "options"),
    [("PNG", {}), ("WEBP", {"lossless": True}), ("TIFF", {}), ("TIFF", {"compression": "tiff_lzw"})],
)
def test_exif_orientation_is_applied_unless_turned_off(tmp_path, orientation, kind, options):
    stored = Image.fromarray(GREY)
    stored.getexif()[0x0112] = orientation
    (tmp_path / "x").write_bytes(pil(GREY, kind, exif=stored.getexif(), **options))
    upright = np.asarray(ImageOps.exif_transpose(stored)) / np.float32(255)
    np.testing.assert_array_equal(load_image(tmp_path / "x"), upright)
    np.testing.assert_array_equal(load_image(stored), upright)
    np.testing.assert_array_equal(load_image(tmp_path / "x", exif=False), CLEAN)


def huge_png():
    """Only the header says that it is huge, so decoding it would fail for another reason."""
    header = b"IHDR" + struct.pack(">II", 20000, 20000) + FILES["grey png"][24:29]
    return FILES["grey png"][:12] + header + struct.pack(">I", zlib.crc32(header)) + FILES["grey png"][33:]


BAD_FILES = {
    "empty": (b"", "is empty"),
    "text": (b"hello, world" * 9, "not an image"),
    "cut jpeg": (pil(RGB, "JPEG")[:1500], "cut off"),
    "cut png": (FILES["rgb png"][:5000], "cut off"),
    "cut tiff": (FILES["tiff"][:5000], "cut off"),
    "cut ppm": (FILES["ppm"][:5000], "cut off"),
    "tiny": (pil(GREY[:20], "PNG"), "too small"),
    "huge": (huge_png(), "over the limit"),
    "nan": (tiff(np.nan * CLEAN), "NaN"),
}


@pytest.mark.parametrize("kind", BAD_FILES)
def test_bad_files_are_refused_by_name(tmp_path, kind):
    (tmp_path / "bad.png").write_bytes(BAD_FILES[kind][0])
    with pytest.raises(InputError, match=rf"bad\.png: .*{BAD_FILES[kind][1]}"):
        load_image(tmp_path / "bad.png")


@pytest.mark.parametrize("bad", [None, np.zeros(99), np.zeros((2, 64, 64, 3)), np.zeros((0, 0)), CLEAN + np.inf])
def test_bad_arrays_are_refused_by_name(bad):
    with pytest.raises(InputError, match=r"^image1: "):
        load_image(bad, "image1")


@settings(max_examples=200)
@given(data=st.data(), kind=st.sampled_from(["rgb png", "12-bit rgb png", "webp", "bmp", "ppm", "tiff", "lzw tiff"]))
def test_damaged_files_load_or_are_refused(tmp_path_factory, data, kind):
    path = tmp_path_factory.getbasetemp() / "fuzzed-image"
    path.write_bytes(data.draw(damaged(FILES[kind], within=200)))
    try:
        outcome = load_image(path)
    except InputError as error:
        outcome = str(error)
    assert str(path) in outcome if isinstance(outcome, str) else 0 <= outcome.min() <= outcome.max() <= 1


def test_masks(tmp_path):
    use = GREY > 100
    (tmp_path / "ones.png").write_bytes(pil(use.astype(np.uint8), "PNG"))
    (tmp_path / "cutout.png").write_bytes(pil(np.dstack([np.full_like(RGB, 255), 255 * use.astype(np.uint8)]), "PNG"))
    (tmp_path / "bits.png").write_bytes(pil(use, "PNG"))
    for mask in (use, 0.25 * use, *tmp_path.iterdir()):
        np.testing.assert_array_equal(load_mask(mask, use.shape), use)
    with pytest.raises(InputError, match="mask is 64x96 but its image is 96x64"):
        load_mask(use.T, use.shape)


def test_listing_skips_hidden_and_other_files(tmp_path):
    for name in ("b.JPG", "sub/a.png", "._b.JPG", ".cache/c.png", "notes.txt"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert list_images(tmp_path) == ["b.JPG", "sub/a.png"]
