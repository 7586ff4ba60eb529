import json

import cv2
import h5py
import numpy as np
import pycolmap
import pytest

from eloftr_jax.evaluation.metrics import epipolar_errors
from eloftr_jax.ops.geometry import pose_distance
from eloftr_jax.sfm.cameras import read_calibrations
from tests import scenery


@pytest.fixture
def photos(tmp_path, views):
    return scenery.write_photos(views, tmp_path / "photos")


def assert_placed(submission, name, truth):
    distance, degrees = pose_distance(read_calibrations(submission)[name].pose, truth)
    assert distance < 0.05
    assert degrees < 0.7


def test_reconstruct_then_localise_a_photo_that_was_left_out(tmp_path, cli, photos, views):
    cameras, out = photos / "cameras.txt", tmp_path / "model"
    (tmp_path / "pairs.txt").write_text(
        "".join(f"images/{a}.png images/{b}.png\n" for a, b in ["01", "03", "04", "13", "14", "34", "43"])
    )
    printed = cli(
        "reconstruct", photos, "-o", out, "--pairs", tmp_path / "pairs.txt", "--intrinsics", cameras, "--truth", cameras
    )
    assert "Registered 4 of 4" in printed
    model, report = pycolmap.Reconstruction(out / "sparse"), json.loads((out / "report.json").read_text())
    assert (out / "sparse/points3D.bin").exists()
    assert model.compute_mean_track_length() > 3.3
    assert report["median_position_error"] < 0.03

    with h5py.File(out / "features.h5") as features, h5py.File(out / "matches.h5") as matches:
        points0, points1 = (features[f"images/{i}.png/keypoints"][:] for i in (0, 3))
        group = {name: x[:] for name, x in matches["images-0.png/images-3.png"].items()}
    assert [group[name].dtype for name in ("matches0", "matching_scores0", "keypoints1", "scores")] == [
        "i4",
        "f2",
        "f4",
        "f4",
    ]
    hit = group["matches0"] >= 0
    assert len(hit) == len(points0) > hit.sum() > 200
    assert (
        np.median(
            epipolar_errors(
                points0[hit], points1[group["matches0"][hit]], scenery.K, scenery.K, scenery.relative(views, 0, 3)
            )
        )
        < 1e-5
    )
    in_colmap = [point.xy for point in model.find_image_with_name("images/0.png").points2D]
    np.testing.assert_allclose(in_colmap, points0 + 0.5, atol=1e-3)

    cv2.imwrite(photos / "blank.png", 0 * views[0].image)
    line = cameras.read_text().splitlines()[2]
    (tmp_path / "queries.txt").write_text(f"{line}\n{line.replace('images/2', 'blank')}\n")
    queries = "--queries", tmp_path / "queries.txt", "--hloc", tmp_path / "hloc"
    printed = cli("localize", "--model", out, "--images", photos, *queries, "-o", tmp_path / "poses.txt")
    assert "Localised 1 of 2" in printed
    assert printed.count("50.0") == 3
    assert_placed(tmp_path / "poses.txt", "2.png", views[2].pose)
    with h5py.File(tmp_path / "hloc/matches.h5") as matches:
        assert (matches["images-2.png/images-1.png/matches0"][:] >= 0).sum() > 200
    assert "already exists" in cli("reconstruct", photos, "-o", out, code=1)


def test_photos_without_matches_are_a_normal_result(tmp_path, cli, photos, views):
    for i in range(1, 5):
        cv2.imwrite(photos / f"images/{i}.png", np.full_like(views[0].image, 50 * i))
    assert "Registered 0 of 5" in cli("reconstruct", photos, "-o", tmp_path / "out")


def test_localise_among_rgbd_views(tmp_path, cli, views):
    root = scenery.write_rgbd(views, tmp_path)
    (root / "queries.txt").write_text("frame-2.color.png\n")
    (root / "frame-2.depth.png").unlink()
    assert (
        cli("localize", "--rgbd", root, "--queries", root / "queries.txt", "-o", root / "poses.txt").count("100.0") == 3
    )
    assert_placed(root / "poses.txt", "frame-2.color.png", views[2].pose)


def test_localise_in_inlocs_layout(tmp_path, cli, views):
    root = scenery.write_inloc(views, tmp_path)
    (root / "queries.txt").write_text("query/iphone7/q.png\n")
    command = "localize", "--rgbd", root, "--queries", root / "queries.txt", "-o", root / "poses.txt"
    assert "has no camera" in cli(*command, code=1)
    cli(*command, "--focal", 300)
    assert_placed(root / "poses.txt", "q.png", views[2].pose)


def test_query_cameras_in_hlocs_form(tmp_path):
    (tmp_path / "q.txt").write_text("day/q.jpg SIMPLE_RADIAL 1600 1200 1469.2 800 600 -0.035\n")
    camera = read_calibrations(tmp_path / "q.txt")["day/q.jpg"].camera
    assert (camera.model.name, camera.params.tolist()) == ("SIMPLE_RADIAL", [1469.2, 800, 600, -0.035])
