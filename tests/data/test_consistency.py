"""Geometry that contradicts its photos is refused, with its cause."""

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from eloftr_jax.data.depth import unpack_depth
from eloftr_jax.data.store import Store
from eloftr_jax.io.colmap import read_model
from eloftr_jax.ops.geometry import pose, resize_matrix
from tests import scenery
from tests.helpers import SIZE

GL = np.diag([1.0, -1, -1, 1])


@pytest.mark.parametrize(
    ("store", "scale", "flags"),
    [
        (np.linalg.inv, 5000, "--depth-scale 5000"),
        (lambda T: T, 1000, "--pose-direction world-to-camera"),
        (lambda T: np.linalg.inv(T) @ GL, 100, "--axes opengl --depth-scale 100"),
    ],
)
def test_rgbd_frames_name_the_flags_that_mend_them(tmp_path, cli, views, store, scale, flags):
    root = scenery.write_rgbd(views, tmp_path / "frames")
    for i, view in enumerate(views):
        np.savetxt(root / f"frame-{i}.pose.txt", store(view.pose))
        cv2.imwrite(root / f"frame-{i}.depth.png", np.rint(scale * view.depth).astype(np.uint16))
    (tmp_path / "q.txt").write_text("frame-2.color.png")
    assert f"pass {flags}" in cli(
        "localize", "--rgbd", root, "--queries", tmp_path / "q.txt", "-o", tmp_path / "p", code=1
    )
    assert f"pass {flags}" in cli("prepare", "rgbd", root, "-o", tmp_path / "set", code=1)
    cli("prepare", "rgbd", root, "-o", tmp_path / "set", *flags.split())
    record = Store(tmp_path / "set")[0]
    np.testing.assert_allclose(record["pose"], views[0].pose, atol=1e-5)
    np.testing.assert_allclose(unpack_depth(record["depth"]), views[0].depth, atol=0.01)


def test_a_camera_for_another_size_is_refused(tmp_path, cli, views):
    root = scenery.write_rgbd(views, tmp_path / "frames")
    np.savetxt(root / "camera-intrinsics.txt", resize_matrix(SIZE, (640, 512)) @ scenery.K)
    assert "about 640x512, but the image is 320x256" in cli("prepare", "rgbd", root, "-o", tmp_path / "set", code=1)
    scenery.write_colmap(views, tmp_path, first=1)
    cv2.imwrite(tmp_path / "q.png", cv2.resize(views[0].image, (400, 320)))
    for line in ("q.png", "q.png PINHOLE 320 256 300 300 160 128"):
        (tmp_path / "q.txt").write_text(line)
        command = "localize", "--model", tmp_path, "--images", tmp_path, "--queries", tmp_path / "q.txt"
        assert "its camera is for 320x256" in cli(*command, "-o", tmp_path / "poses.txt", code=1)


def write_poses(folder, poses, roll=1, name="images/{}.png"):
    """As other tools do: no points, and no empty lines."""
    folder.mkdir()
    (folder / "cameras.txt").write_text("1 PINHOLE 320 256 300 300 160 128\n")
    rows = [(*np.roll(Rotation.from_matrix(T[:3, :3]).as_quat(), roll), *T[:3, 3]) for T in poses]
    (folder / "images.txt").write_text(
        "".join(f"{i + 1} {' '.join(map(str, x))} 1 {name.format(i)}\n" for i, x in enumerate(rows))
    )
    return folder


@pytest.mark.parametrize(
    ("store", "roll", "cause"),
    [(np.linalg.inv, 1, "other direction"), (GL.__matmul__, 1, "OpenGL"), (np.array, 0, "x y z w")],
)
def test_known_poses_in_another_convention(tmp_path, cli, views, store, roll, cause):
    model = write_poses(tmp_path / "model", [store(view.pose) for view in views], roll)
    assert cause in cli(
        "reconstruct", scenery.write_photos(views, tmp_path), "--poses", model, "-o", tmp_path / "out", code=1
    )
    assert not (tmp_path / "out").exists()


def test_a_pair_list_whose_poses_go_the_other_way(tmp_path, cli, views):
    root = scenery.write_photos(views, tmp_path)
    lines = (root / "pairs.txt").read_text().splitlines()
    (root / "pairs.txt").write_text("".join(" ".join([b, a, *rest]) + "\n" for a, b, *rest in map(str.split, lines)))
    assert "other direction" in cli("eval", "pose", "--pairs", root / "pairs.txt", "-o", tmp_path / "out", code=1)


def test_models_as_other_tools_write_them(tmp_path, cli):
    folder = write_poses(
        tmp_path / "model", [pose(np.eye(3), np.array([i, 0, 0])) for i in range(4)], name="day 1\\a ({}).jpg"
    )
    assert sorted(image.name for image in read_model(folder).images.values()) == [
        f"day 1/a ({i}).jpg" for i in range(4)
    ]
    assert "has no points" in cli(
        "localize", "--model", folder, "--images", folder, "--queries", "q", "-o", tmp_path / "p", code=1
    )
    (folder / "cameras.txt").write_text("1 EQUIRECTANGULAR 512 256 512 256\n")
    assert "360-degree" in cli("prepare", "colmap", folder, "--images", folder, "-o", tmp_path / "set", code=1)
