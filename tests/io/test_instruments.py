"""Thermal, radar, multispectral and phone files."""

import sys
import zlib

import cv2
import numpy as np
import pillow_heif
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from eloftr_jax import InputError, InputWarning, Matcher
from eloftr_jax.io.images import Reading, load, load_image
from eloftr_jax.io.raster import Raster
from eloftr_jax.ops.geometry import transform
from tests.helpers import DATA, errors, grey_pair, needs_data, photo

IMAGE0, IMAGE1 = grey_pair()
CORNER = np.add.outer(np.arange(256), np.arange(320)) < 150


def assert_shows(grey, where=...):
    assert np.corrcoef(grey[where].ravel(), IMAGE0[where].ravel())[0, 1] > 0.995
    assert grey[where].std() > 0.2 * IMAGE0.std() / 255


@given(offset=st.floats(-1e5, 1e5), gain=st.floats(1e-3, 1e3), hot=st.integers(0, 60))
def test_any_range_is_found_despite_hot_pixels(offset, gain, hot):
    pixels, rng = offset + gain * IMAGE0.astype(float), np.random.default_rng(0)
    pixels.flat[rng.integers(pixels.size, size=hot)] = offset + gain * rng.uniform(1e4, 1e6, hot)
    assert_shows(load_image(pixels), pixels <= offset + 255 * gain)


@pytest.mark.parametrize(
    ("dtype", "offset", "missing", "tagged"),
    [
        ("f4", 280, np.nan, False),
        ("f4", -90, -np.inf, False),
        ("f4", 0, 3.4e38, False),
        ("f8", 0, -9999, False),
        ("i2", -50, -32768, False),
        ("u2", 29000, 0, False),
        ("u2", 29000, 65535, False),
        ("i2", 0, -1, True),
        ("u1", 0, 0, True),
    ],
)
def test_no_data_is_a_mask(tmp_path, dtype, offset, missing, tagged):
    pixels = np.where(CORNER, missing, np.maximum(IMAGE0, 1).astype(float) + offset).astype(dtype)
    tifffile.imwrite(tmp_path / "x.tif", pixels, extratags=[("GDAL_NODATA", "s", 0, str(missing))] * tagged)
    grey, _, valid = load(tmp_path / "x.tif", None, "", Reading())
    np.testing.assert_array_equal(valid, ~CORNER)
    assert_shows(grey, valid)


def test_the_edge_of_missing_data_gives_no_match_and_specks_cost_few(matcher):
    found = matcher.match(*(np.where(CORNER, np.nan, x + 270.0) for x in (IMAGE0, IMAGE1)))
    assert (len(found) > 600, errors(found).max() < 3) == (True, True)
    assert min(found.keypoints0.sum(axis=1).min(), found.keypoints1.sum(axis=1).min()) > 155
    specks = np.random.default_rng(0).random(IMAGE0.shape) < 0.01
    assert np.sum(errors(matcher.match(np.where(specks, np.nan, IMAGE0), IMAGE1)) < 1) > 600


def test_masked_pixels_do_not_set_the_range_and_full_ranges_stay_as_they_are():
    blazing = np.where(CORNER, 5e4 + 99.0 * IMAGE1, IMAGE0)
    assert_shows(load(blazing, ~CORNER, "", Reading()).pixels, ~CORNER)
    for pixels, white in (
        (IMAGE0 // 9, 255),
        (IMAGE0 / np.float32(2000), 1),
        (np.where(CORNER, 0, 257 * IMAGE0.astype("u2")), 65535),
    ):
        grey, _, valid = load(pixels, None, "", Reading())
        assert valid is None
        np.testing.assert_array_equal(grey, pixels.astype(np.float32) / white)


@pytest.mark.parametrize("compression", [None, "lzw", "zlib", "zstd", "packbits", "lzma", "lerc"])
@pytest.mark.parametrize("layout", ["contig", "separate"])
def test_bands_in_any_compression_and_layout(tmp_path, capfd, compression, layout):
    bands = np.stack([(n + 1) * IMAGE0.astype("u2") + 900 * n for n in range(7)], axis=0 if layout == "separate" else 2)
    tifffile.imwrite(
        tmp_path / "x", bands, photometric="minisblack", planarconfig=layout, compression=compression, tile=(64, 64)
    )
    assert_shows(load_image(tmp_path / "x"))
    assert capfd.readouterr().err == ""


def test_an_unclear_band_or_page_is_announced_and_can_be_chosen(tmp_path):
    tifffile.imwrite(
        tmp_path / "bands",
        np.dstack([255 - IMAGE0, IMAGE0, IMAGE0[::-1]]),
        photometric="minisblack",
        planarconfig="contig",
    )
    tifffile.imwrite(tmp_path / "pages", np.stack([0 * IMAGE0, IMAGE0, IMAGE1]), photometric="minisblack")
    with pytest.warns(InputWarning, match="3 bands differ.*--band"):
        load_image(tmp_path / "bands")
    with pytest.warns(InputWarning, match="3 pages; using page 1.*--page"):
        assert_shows(load_image(tmp_path / "pages"))
    assert np.median(errors(Matcher(band=1, page=(None, 2)).match(tmp_path / "bands", tmp_path / "pages"))) < 0.2
    for name, choice in (("bands", {"band": 3}), ("pages", {"page": 3})):
        with pytest.raises(InputError, match=f"has {name} 0 to 2"):
            load_image(tmp_path / name, **choice)


def test_avif_heic_and_jpeg_in_tiff(tmp_path, monkeypatch):
    Image.fromarray(photo()).save(tmp_path / "avif", "AVIF", quality=95)
    pillow_heif.from_pillow(Image.fromarray(photo())).save(tmp_path / "heic", quality=95)
    tifffile.imwrite(tmp_path / "tiff", photo(), compression="jpeg")
    for path in tmp_path.iterdir():
        assert_shows(load_image(path))
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    with pytest.raises(InputError, match=r"eloftr-jax\[heic\]"):
        load_image(tmp_path / "heic")


def test_torch_tensors_that_need_gradients_or_are_bfloat16():
    torch = pytest.importorskip("torch")
    tensor = torch.tensor(IMAGE0 / np.float32(255), requires_grad=True)[None, None]
    np.testing.assert_array_equal(load_image(tensor), load_image(IMAGE0))
    assert_shows(load_image(tensor.bfloat16()))


@pytest.mark.parametrize("orientation", range(1, 9))
def test_upright_pixels_lead_back_to_the_files(orientation):
    stored = Raster(np.dstack(np.mgrid[:3, :5][::-1]), "", orientation=orientation)
    upright = stored.upright().pixels
    places = np.argwhere(np.ones(upright.shape[:2]))[:, ::-1]
    np.testing.assert_array_equal(transform(stored.from_upright(), places), upright.reshape(-1, 2))


def test_a_deep_png_with_a_bad_profile_is_read_in_silence(tmp_path, capfd):
    data = cv2.imencode(".png", 257 * photo()[..., ::-1].astype("u2"))[1].tobytes()
    chunk = b"gAMA\0\0\0\0"
    (tmp_path / "x").write_bytes(data[:33] + b"\0\0\0\4" + chunk + zlib.crc32(chunk).to_bytes(4) + data[33:])
    assert_shows(load_image(tmp_path / "x"))
    assert capfd.readouterr().err == ""


@needs_data
@pytest.mark.filterwarnings("ignore::eloftr_jax.InputWarning")
def test_users_reports(matcher):
    """Each is plain_a.png in another form, some without a corner."""

    def right(path):
        return errors(matcher.match(path, DATA / "reports/plain_b.png"), [13, -7]) < 1

    plain = right(DATA / "reports/plain_a.png")
    assert plain.sum() > 500
    for path in [*DATA.glob("reports/*.tif"), DATA / "reports/phone.avif"]:
        found = right(path)
        assert found.sum() > 0.9 * plain.sum(), path
        assert found.mean() > plain.mean() - 0.02, path


@pytest.mark.parametrize("kind", ["dng", "mosaic beneath", "cr2"])
def test_a_cameras_raw_file_is_not_matched_by_its_preview(tmp_path, kind):
    path, preview = tmp_path / "raw.tif", np.zeros((64, 64, 3), np.uint8)
    with tifffile.TiffWriter(path) as file:
        tags = [(50706, "B", 4, b"\1\4\0\0", True)] if kind == "dng" else []
        file.write(preview, subifds=1, extratags=tags)
        file.write(np.zeros((128, 128), np.uint16), photometric="cfa" if kind == "mosaic beneath" else "minisblack")
    if kind == "cr2":
        path.write_bytes(b"II*\0\x10\0\0\0CR\2\0" + bytes(99))
    with pytest.raises(InputError, match="camera raw"):
        load_image(path)
