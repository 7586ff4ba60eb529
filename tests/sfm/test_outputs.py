"""What `reconstruct` keeps, replaces and refuses, and the inputs that COLMAP's users bring."""

import json
import resource

import cv2
import h5py
import numpy as np
import pycolmap
import pytest
from PIL import Image

from eloftr_jax.io.colmap import write_model
from eloftr_jax.io.lists import read_pairs
from eloftr_jax.ops.geometry import pose, turn
from eloftr_jax.sfm.cameras import read_calibrations, write_submission
from tests import scenery
from tests.helpers import start

QUICK = "--no-search", "--max-keypoints", 300


@pytest.fixture
def photos(tmp_path, views):
    for i in range(3):
        cv2.imwrite(scenery._put(tmp_path / f"photos/{i}.png"), views[i].image)
    return tmp_path / "photos"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", ["database.db", "features.h5", "pairs.txt", "sparse/0/images.bin", "model.png"])
def test_another_tools_files_stay_even_beside_a_folder_called_pairs(tmp_path, cli, photos, name):
    (tmp_path / "out/pairs").mkdir(parents=True)
    scenery._put(tmp_path / "out" / name).write_text("theirs")
    assert "this job did not write it" in cli("reconstruct", photos, "-o", tmp_path / "out", code=1)
    assert list(contents(tmp_path / "out").values()) == [b"theirs"]


def test_names_read_back_and_the_model_is_safe_from_other_scenes_and_its_own_list(tmp_path, cli, photos, views):
    for old, new in (("0.png", "a/b c.png"), ("1.png", "a-b c.png"), ("2.png", "#2.png")):
        (photos / old).rename(scenery._put(photos / new))
    command, out = ("reconstruct", photos, "-o", tmp_path / "out", *QUICK), tmp_path / "out"
    assert "Registered 3 of 3" in cli(*command)
    assert read_pairs(out / "pairs.txt") == [
        ("#2.png", "a-b c.png"),
        ("#2.png", "a/b c.png"),
        ("a-b c.png", "a/b c.png"),
    ]
    with h5py.File(out / "matches.h5") as matches:
        assert sorted(matches["#2.png"]) == ["a%2Fb c.png", "a-b c.png"]
    write_submission({"a b.jpg": np.eye(4)}, tmp_path / "poses.txt")
    assert list(read_calibrations(tmp_path / "poses.txt")) == ["a b.jpg"]
    before = contents(out)
    assert "would overwrite an input" in cli(*command, "--pairs", out / "pairs.txt", code=1)
    for path in list(photos.rglob("*.png")):
        cv2.imwrite(path, 255 - cv2.imread(path))
    assert "this job did not write it" in cli(*command, code=1)
    assert contents(out) == before


@pytest.mark.slow
def test_a_write_that_fails_is_one_line_and_leaves_the_earlier_result(tmp_path, cli, photos):
    command, out = ("reconstruct", photos, "-o", tmp_path / "out", *QUICK), tmp_path / "out"
    cli(*command)
    before = contents(out)
    for size in (30_000, 60_000, (out / "database.db").stat().st_size - 1):
        process = start(*command, preexec_fn=lambda size=size: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size)))
        printed = process.communicate(timeout=120)[0]
        assert (process.returncode, "cannot write" in printed.splitlines()[-1], "Traceback" in printed) == (
            1,
            True,
            False,
        ), printed
        assert contents(out) == before
    assert "3 are matched already" in cli(*command)
    model, limits = pycolmap.Reconstruction(out / "sparse"), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
    try:
        with pytest.raises(OSError, match="No space"):
            write_model(model, tmp_path / "cut")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_camera_that_only_turned_is_no_success(tmp_path, cli):
    views = scenery.render_views(lambda i: pose(turn(1, 4 * i - 8), np.zeros(3)) @ pose(np.eye(3), np.array([0, 0, 4])))
    assert "no parallax" in cli(
        "reconstruct", scenery.write_photos(views, tmp_path), "-o", tmp_path / "out", *QUICK, code=1
    )
    assert not (tmp_path / "out/sparse").exists()


def test_masks_alpha_exif_and_the_camera_model(tmp_path, cli, views):
    exif, left = Image.Exif(), np.broadcast_to(np.arange(320) < 100, (256, 320))
    exif.update({0x010F: "Maker", 0x0110: "Model", 0x8769: {0xA405: 35}})
    for i, suffix in enumerate(("webp", "tif", "png")):
        pixels = np.dstack([views[i].image] * 3 + ([np.uint8(255) * ~left] if suffix == "png" else []))
        Image.fromarray(pixels).save(
            scenery._put(tmp_path / f"photos/{i}.{suffix}"), exif=exif.tobytes(), lossless=True
        )
        cv2.imwrite(
            scenery._put(tmp_path / f"photos/masks/{i}.{suffix}.png"), np.uint8(255) * (~left | (suffix == "png"))
        )
    flags = "--masks", tmp_path / "photos/masks", "--camera-model", "SIMPLE_PINHOLE"
    cli("reconstruct", tmp_path / "photos", "-o", tmp_path / "out", *flags, *QUICK)
    assert json.loads((tmp_path / "out/report.json").read_text())["images"] == 3
    with h5py.File(tmp_path / "out/matches.h5") as matches:
        assert (
            min(
                pair[key][:, 0].min()
                for group in matches.values()
                for pair in group.values()
                for key in ("keypoints0", "keypoints1")
            )
            > 99
        )
    with pycolmap.Database.open(tmp_path / "out/database.db") as database:
        cameras = [
            database.read_camera(image.camera_id) for image in database.read_all_images() if image.name != "2.png"
        ]
    assert [(x.model_name, x.has_prior_focal_length, round(x.focal_length, -2)) for x in cameras] == [
        ("SIMPLE_PINHOLE", True, 300)
    ] * 2


def test_a_fisheye_needs_only_its_models_name(tmp_path, cli, views):
    (height, width), K = views[0].image.shape, scenery.K
    rays = (np.indices((width, height)).T - K[:2, 2]) / K[0, 0]
    angle = np.linalg.norm(rays, axis=-1, keepdims=True) + 1e-9
    places = np.float32(rays * np.tan(angle) / angle * K[0, 0] + K[:2, 2])
    for i in range(4):
        cv2.imwrite(
            scenery._put(tmp_path / f"photos/{i}.png"), cv2.remap(views[i].image, places, None, cv2.INTER_CUBIC)
        )
    flags = "--single-camera", "--camera-model", "SIMPLE_RADIAL_FISHEYE"
    assert "4 of 4" in cli("reconstruct", tmp_path / "photos", "-o", tmp_path / "out", *QUICK, *flags)
    (camera,) = pycolmap.Reconstruction(tmp_path / "out/sparse").cameras.values()
    assert camera.focal_length_x == pytest.approx(K[0, 0], rel=0.05)
