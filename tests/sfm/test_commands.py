import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import cv2
import h5py
import numpy as np
import pycolmap
import pytest
import skimage.data
from PIL import Image

from eloftr_jax.evaluation.metrics import epipolar_errors
from eloftr_jax.io.colmap import as_matrix
from eloftr_jax.ops.geometry import pose, pose_distance, turn
from eloftr_jax.sfm.cameras import read_calibrations
from eloftr_jax.sfm.collect import Collection
from eloftr_jax.sfm.pairs import choose_pairs
from tests import scenery
from tests.helpers import ROOT, finish, start, start_hosts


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
    before = (out / "matches.h5").read_bytes()
    command = "localize", "--model", out, "--images", photos, *queries[:3], out, "-o", tmp_path / "poses.txt"
    assert "this job did not write it" in cli(*command, code=1)
    assert (out / "matches.h5").read_bytes() == before
    assert cv2.imread(out / "model.png").std() > 5
    assert f"element vertex {model.num_points3D()}".encode() in (out / "points.ply").read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("stray_start", [False, True])
def test_a_walk_straight_ahead_is_reconstructed(stray_start, tmp_path, cli, monkeypatch):
    def strict(database, root, out, options, mapping=pycolmap.incremental_mapping):
        """COLMAP's defaults manage this small scene. On a real street they give no model, or a stump of one."""
        if options.mapper.init_max_forward_motion == 1:
            return mapping(database, root, out, options)
        return {0: SimpleNamespace(num_reg_images=lambda: 2)} if stray_start else {}

    monkeypatch.setattr(pycolmap, "incremental_mapping", strict)
    walk = scenery.render_views(lambda i: pose(np.eye(3), np.array([0, 0, 4.4 - 0.5 * i])))
    cameras = scenery.write_photos(walk, tmp_path / "walk") / "cameras.txt"
    out = tmp_path / "model"
    assert "Registered 5 of 5" in cli(
        "reconstruct", cameras.parent, "-o", out, "--intrinsics", cameras, "--truth", cameras
    )
    assert json.loads((out / "report.json").read_text())["median_position_error"] < 0.03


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


def stored_sideways(image, path, orientation=6):
    """As a phone held upright stores it: turned, with a tag that says how to turn it back."""
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(np.rot90(image, {6: 1, 8: -1}[orientation])).save(path, exif=exif)


def test_hloc_solves_the_pose_from_our_files_alone(tmp_path, cli, views):
    """The query is stored sideways, the model is not ours, and the pair list names an image that it lacks."""
    root = scenery.write_colmap(views, tmp_path, first=1)
    stored_sideways(views[0].image, root / "q.png")
    camera = pycolmap.Camera(model="PINHOLE", width=256, height=320, params=[300, 300, 128, 160])
    (root / "queries.txt").write_text("q.png PINHOLE 256 320 300 300 128 160\n")
    (root / "list.txt").write_text("".join(f"q.png images/{i}.png\n" for i in (1, 9, 2)))
    lists = "--queries", root / "queries.txt", "--pairs", root / "list.txt", "--hloc", root / "hloc"
    printed = cli("localize", "--model", root, "--images", root, *lists, "-o", root / "poses.txt", "--no-search")
    assert "warning" in printed
    assert "images/9.png" in printed

    model, points, xyz = pycolmap.Reconstruction(root / "sparse"), [], []
    with h5py.File(root / "hloc/features.h5") as features, h5py.File(root / "hloc/matches.h5") as matches:
        for line in (root / "hloc/pairs.txt").read_text().splitlines():
            query, name = line.split()
            theirs, chosen = (
                model.find_image_with_name(name).points2D,
                matches[f"{query}/{name.replace('/', '-')}/matches0"][:],
            )
            points += list(features[f"{query}/keypoints"][:][chosen >= 0] + 0.5)
            xyz += [model.points3D[theirs[int(j)].point3D_id].xyz for j in chosen[chosen >= 0]]
    solved = pycolmap.estimate_and_refine_absolute_pose(np.array(points, float), np.array(xyz), camera)
    truth = scenery.pose(turn(2, -90), np.zeros(3)) @ views[0].pose
    assert solved["num_inliers"] > 0.95 * len(points) > 300
    assert np.less(pose_distance(as_matrix(solved["cam_from_world"]), truth), (0.03, 0.4)).all()
    assert_placed(root / "poses.txt", "q.png", truth)


@pytest.mark.slow
def test_a_killed_run_resumes_and_more_photos_cost_only_their_pairs(tmp_path, cli, photos, views):
    stored_sideways(views[1].image, photos / "images/1.png", 8)
    Image.fromarray(views[3].image).save(photos / "images/3.avif", quality=95)
    for name in ("3.png", "4.png"):
        (photos / "images" / name).rename(tmp_path / name)
    command = "reconstruct", photos / "images", "-o", tmp_path / "out", "--no-search"
    process = start(*command)
    while len(list(tmp_path.glob("out/pairs/[!.]*"))) < 2:
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.01)
    process.kill()
    process.communicate()
    assert not (tmp_path / "out/report.json").exists()
    printed = cli(*command)
    assert re.search("6 pairs, of which [1-6] are matched already", printed)
    assert "Registered 4 of 4" in printed
    (tmp_path / "4.png").rename(photos / "images/4.png")
    printed = cli(*command)
    assert "10 pairs, of which 6 are matched already" in printed
    assert "Registered 5 of 5" in printed


def test_bad_photos_and_foreign_models_stop_it_before_any_matching(tmp_path, cli, photos):
    (tmp_path / "theirs/sparse").mkdir(parents=True)
    (tmp_path / "theirs/sparse/points3D.bin").write_text("theirs")
    assert "this job did not write it" in cli("reconstruct", photos, "-o", tmp_path / "theirs", code=1)
    (photos / "images/4.png").write_bytes((photos / "images/4.png").read_bytes()[:9000])
    assert "4.png: the image is damaged" in cli("reconstruct", photos, "-o", tmp_path / "out", code=1)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_two_hosts_share_the_pairs(tmp_path, photos):
    command = "reconstruct", photos, "-o", tmp_path / "out", "--sequential", 2, "--intrinsics", photos / "cameras.txt"
    first, second = (finish(host) for host in start_hosts(*command, env=os.environ | {"JAX_NUM_CPU_DEVICES": "1"}))
    assert "7 pairs" in first
    assert "Registered 5 of 5" in first
    assert "Registered" not in second


def test_retrieval_finds_the_other_views_however_they_are_turned(tmp_path, matcher):
    scenes = [getattr(skimage.data, name)() for name in ("camera", "brick", "gravel", "coins", "moon", "astronaut")]
    paths = {f"{i}{side}": tmp_path / f"{i}{side}.png" for i in range(len(scenes)) for side in "ab"}
    for i, scene in enumerate(scenes):
        cv2.imwrite(paths[f"{i}a"], scene[:256, :320])
        cv2.imwrite(paths[f"{i}b"], np.rot90(scene[40:296, 50:370], i))
    pairs = choose_pairs(Collection(paths, matcher, tmp_path / "store"), neighbours=1, sequential=None, model=None)
    assert pairs == [(f"{i}a", f"{i}b") for i in range(len(scenes))]


def run_recipe(name, *words, cwd):
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    done = subprocess.run(
        [ROOT / "eval" / name, *map(str, words)], cwd=cwd, env=env, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.slow
def test_the_aachen_recipe_triangulates_again_and_localises(tmp_path, views):
    root = scenery.write_colmap(views, tmp_path / "aachen/images_upright", first=1).parent
    (root / "3D-models").mkdir()
    (root / "images_upright/sparse").rename(root / "3D-models/aachen_v_1_1")
    cv2.imwrite(scenery._put(root / "images_upright/query/day/q.jpg"), views[0].image)
    scenery._put(root / "queries/day_time_queries_with_intrinsics.txt").write_text(
        "query/day/q.jpg SIMPLE_RADIAL 320 256 300 160 128 0"
    )
    (root / "retrieved.txt").write_text("query/day/q.jpg images/1.png\nquery/day/q.jpg images/2.png\n")
    run_recipe("aachen.sh", "bundled", root, root / "retrieved.txt", cwd=tmp_path)
    assert_placed(tmp_path / "runs/aachen.txt", "q.jpg", views[0].pose)
    model = pycolmap.Reconstruction(tmp_path / "runs/aachen-map/sparse")
    assert model.num_points3D() > 800
    np.testing.assert_allclose(
        as_matrix(model.find_image_with_name("images/3.png").cam_from_world()), views[3].pose, atol=1e-9
    )


@pytest.mark.slow
def test_the_inloc_recipe(tmp_path, views):
    root = scenery.write_inloc(views, tmp_path / "inloc")
    (root / "retrieved.txt").write_text(
        "".join(f"query/iphone7/q.png database/cutouts/DUC1/00{i}/DUC_cutout_00{i}_0_0.jpg\n" for i in (1, 3))
    )
    run_recipe("inloc.sh", "bundled", root, root / "retrieved.txt", "--focal", 300, cwd=tmp_path)
    assert_placed(tmp_path / "runs/inloc.txt", "q.png", views[2].pose)


def test_camera_lists_from_a_spreadsheet(tmp_path):
    (tmp_path / "c.csv").write_text(
        "#;x\nNo;Photo;K;;;;;;;;;Height;Note\n1;IMG 1.jpg ; 9;0;5;0;9;4;0;0;1;77;sunny day\n"
    )
    assert read_calibrations(tmp_path / "c.csv")["IMG 1.jpg"].camera.params.tolist() == [9, 9, 5.5, 4.5]
