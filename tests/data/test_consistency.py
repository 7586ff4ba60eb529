"""Geometry that contradicts its photos is refused, with its cause."""

import functools
import warnings

import cv2
import numpy as np
import pycolmap
import pytest
from scipy.spatial.transform import Rotation

from eloftr_jax import InputError, InputWarning, Pair, evaluate
from eloftr_jax.data import consistency, shards
from eloftr_jax.data.consistency import examine, neighbours
from eloftr_jax.data.conventions import Convention
from eloftr_jax.data.depth import unpack_depth
from eloftr_jax.data.evidence import Posed
from eloftr_jax.data.rgbd import check_frames, read_frames
from eloftr_jax.data.store import Store
from eloftr_jax.data.synthetic.render import Face, render
from eloftr_jax.io.colmap import read_model
from eloftr_jax.ops.geometry import pose, resize_matrix, translation, turn
from eloftr_jax.sfm.cameras import is_bent
from tests import scenery
from tests.helpers import DATA, SIZE, needs_data, photo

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


def along_rays(depth):
    y, x = np.indices(depth.shape)
    return depth * np.linalg.norm(np.dstack([x, y, np.ones_like(x)]) @ np.linalg.inv(scenery.K).T, axis=2)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [(along_rays, "pass --depth-along ray"), (np.flipud, "upside down"), (lambda x: 9 / x, "disparity")],
)
def test_depth_of_another_kind_is_named(tmp_path, cli, spoil, cause):
    views = scenery.render_views(
        lambda i: pose(turn(1, 7 * i - 14) @ turn(0, 25), np.array([0.05 * i, 0, 4 + 0.1 * i]))
    )
    root = scenery.write_rgbd([view._replace(depth=spoil(view.depth)) for view in views], tmp_path / "frames")
    assert cause in cli("prepare", "rgbd", root, "-o", tmp_path / "set", code=1)
    cli("prepare", "rgbd", root, "-o", tmp_path / "set", "--no-check")


def test_a_resumed_set_keeps_no_shard_that_other_flags_made(tmp_path, cli, views, monkeypatch):
    monkeypatch.setattr(shards, "RECORDS_PER_SHARD", 2)
    root = scenery.write_rgbd([view._replace(depth=along_rays(view.depth)) for view in views], tmp_path / "frames")
    (root / "frame-4.depth.png").write_text("damaged")
    cli("prepare", "rgbd", root, "-o", tmp_path / "set", "--no-check", code=1)
    cli("prepare", "rgbd", root, "-o", tmp_path / "set", "--depth-along", "ray", "--skip-bad")
    np.testing.assert_allclose(unpack_depth(Store(tmp_path / "set")[0]["depth"]), views[0].depth, atol=0.01)


def test_own_pairs_are_checked_unless_told_not_to(views):
    cameras = scenery.K, scenery.K
    pairs = [
        Pair.from_depth(a.image, b.image, a.depth, b.depth, *cameras, a.pose @ np.linalg.inv(b.pose))
        for a, b in ((views[i], views[j]) for i, j in scenery.PAIRS)
    ]
    with pytest.raises(InputError, match="other direction"):
        evaluate("sift", data=pairs)
    assert evaluate("sift", data=pairs, check=False)["auc@5"] == 0


def awkward_set(seed):
    """Exact views of a wall or two: repeated or not, through any lens, off the centre, and hardly moved or far."""
    rng, texture = np.random.default_rng(seed), photo((500, 400))[..., 1]
    texture = np.tile(texture[:70, :90], (6, 6)) if seed % 3 == 0 else texture
    K, step = scenery.K * [[zoom := rng.choice([0.7, 1, 3])], [zoom], [1]], rng.choice([0, 0.02, 0.2])
    K[:2, 2] = np.divide(SIZE, 2) + rng.choice([0, 8, 60]) * rng.normal(size=2)
    placement, tilts = translation(250, 200) @ np.diag([100, 100, 1]), rng.choice([0, 30]) * np.array([1, -1])
    faces = [Face(np.column_stack([turn(1, x)[:, :2], [0, 0, 0]]), False, texture, placement) for x in tilts]
    direction, spin, views = rng.normal(size=3) * (1, 1, seed % 2), rng.choice([0, 3]) / zoom, []
    for i in range(4):
        T = pose(turn(1, spin * i) @ turn(2, spin * i), np.array([0, 0, 3 * zoom]) + i * step * direction)
        image, depth = render(faces, K, T, SIZE, np.ones(2))
        views.append(Posed(image.astype(np.uint8), K, T, (lambda x=depth: x) if seed % 4 else None))
    return views


@pytest.mark.parametrize("seeds", [range(8), pytest.param(range(8, 180), marks=pytest.mark.slow)])
def test_awkward_good_sets_are_never_refused(seeds):
    found = {seed: examine(neighbours(awkward_set(seed)), Convention()) for seed in seeds}
    assert {seed: x.text for seed, x in found.items() if x and x.sure} == {}
    assert sum(map(bool, found.values())) <= 0.15 * len(seeds)


@pytest.mark.slow
@needs_data
def test_any_subset_of_real_frames_passes(monkeypatch):
    monkeypatch.setattr(consistency, "features_of", functools.cache(consistency.features_of))
    frames, rng = list(read_frames(DATA / "rgbd").values()), np.random.default_rng(0)
    subsets = [frames[start::step] for step in (1, 2, 3) for start in range(step)]
    subsets += [[frames[i] for i in np.sort(rng.choice(20, rng.integers(2, 7), False))] for _ in range(24)]
    with warnings.catch_warnings(record=True, action="always", category=InputWarning) as doubts:
        for subset in subsets:
            check_frames(subset, DATA)
    assert len(doubts) <= 2


@pytest.mark.parametrize("model", sorted(set(pycolmap.CameraModelId.__members__) - {"INVALID"}))
def test_a_lens_is_bent_by_its_rays_not_by_its_name(model):
    camera = pycolmap.Camera.create_from_model_name(1, model, 300, 640, 480)
    assert is_bent(camera) == any(word in model for word in ("FISHEYE", "EQUIRECT", "SPHER"))
    if bend := {"EUCM": [0.6, 1.1], "FOV": [1.0]}.get(model):
        camera.params = [*camera.params[:4], *bend]
        assert is_bent(camera)
