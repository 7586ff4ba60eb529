import io
import pickle
import socket
import sys

import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from eloftr_jax import InputError
from eloftr_jax.data import megadepth, scannet
from eloftr_jax.data.config import DataConfig
from eloftr_jax.data.depth import unpack_depth
from eloftr_jax.data.index_files import find_indexes
from eloftr_jax.data.sources import make_source
from eloftr_jax.data.store import Store, tfds
from tests import scenery
from tests.helpers import DATA, damaged, needs_data, photo, photometric_error


@pytest.fixture(autouse=True)
def _no_network(monkeypatch):
    attempts = []

    def refuse(*args, **_):
        attempts.append(args)
        raise OSError("no network in tests")

    monkeypatch.setattr(socket.socket, "connect", refuse)
    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    yield
    assert not attempts
    assert "tensorflow" not in sys.modules


@pytest.mark.parametrize("kind", ["megadepth", "scannet", "rgbd"])
def test_each_layout_gives_pairs_whose_truth_fits_their_pixels(tmp_path, cli, views, kind):
    root = getattr(scenery, f"write_{kind}")(views, tmp_path / "raw")
    printed = cli(
        "prepare", kind, root, "-o", tmp_path / "set", *([] if kind == "rgbd" else ["--index", root / "index"])
    )
    assert f"5 images and {10 if kind == 'rgbd' else 5} pairs" in printed

    source = make_source(Store(tmp_path / "set"), DataConfig(size=(192, 192)), "all")
    pair = source.draw(0, np.random.default_rng(0))
    assert pair.view0.image.shape == (192, 192)
    assert pair.view0.size.tolist() == [160, 192]
    assert photometric_error(pair) < 0.6 * min(photometric_error(pair, nudge) for nudge in ([1, 0], [0, -1]))


def test_float_depth_is_stored_exactly_and_overlap_filters_pairs(tmp_path, cli, views):
    root = scenery.write_megadepth(views, tmp_path / "raw")
    (root / "list.txt").write_text("b\n")
    cli("prepare", "megadepth", root, "--index", root / "index", "--list", root / "list.txt", "-o", tmp_path / "set")
    store = Store(tmp_path / "set")
    np.testing.assert_array_equal(unpack_depth(store[0]["depth"]), views[1].depth)
    source = make_source(store, DataConfig(size=(64, 64), min_overlap=0.6), "all")
    for seed in range(5):
        np.testing.assert_allclose(
            source.draw(0, np.random.default_rng(seed)).T_0to1, scenery.relative(views, 3, 4), atol=1e-5
        )
    with pytest.raises(InputError, match="no pair has an overlap"):
        make_source(store, DataConfig(min_overlap=0.9), "all")


def test_a_bad_file_is_named_and_nothing_is_left(tmp_path, cli, views):
    root = scenery.write_megadepth(views, tmp_path / "raw")
    command = "prepare", "megadepth", root, "--index", root / "index", "-o", tmp_path / "set"
    (root / "depths/3.h5").write_bytes(b"\x89HDF")
    assert "3.h5: not a 16-bit PNG" in cli(*command, code=1)
    (root / "sfm/images/2.jpg").unlink()
    assert "2.jpg: no such file" in cli(*command, code=1)
    assert [path.name for path in tmp_path.iterdir()] == ["raw"]


def test_a_set_larger_than_the_tfds_shuffle_buffer_needs_no_tensorflow(tmp_path, cli, monkeypatch):
    monkeypatch.setattr("tensorflow_datasets.core.shuffle.MAX_MEM_BUFFER_SIZE", 1000)
    (tmp_path / "photos").mkdir()
    for i in range(300):
        cv2.imwrite(tmp_path / f"photos/{i:03d}.{('png', 'bmp')[i % 2]}", photo((40, 40), i))
    cli("prepare", "photos", tmp_path / "photos", "-o", tmp_path / "set")
    store = Store(tmp_path / "set")
    assert [store[i]["name"] for i in (0, 255, 256, 299)] == [b"000.png", b"255.bmp", b"256.png", b"299.bmp"]
    assert "already exists" in cli("prepare", "photos", tmp_path / "photos", "-o", tmp_path / "set", code=1)


def test_any_tfds_image_set_is_a_source_of_pairs(tmp_path, cli):
    class SomeonesPets(tfds.core.GeneratorBasedBuilder):
        VERSION = tfds.core.Version("2.0.0")

        def _info(self):
            features = {"picture": tfds.features.Image(), "label": tfds.features.ClassLabel(num_classes=3)}
            return tfds.core.DatasetInfo(builder=self, features=tfds.features.FeaturesDict(features))

        def _split_generators(self, dl_manager):
            return {"everything": self._generate_examples()}

        def _generate_examples(self):
            for i in range(3):
                yield i, {"picture": io.BytesIO(cv2.imencode(".jpg", photo(left=40 * i))[1].tobytes()), "label": i}

    assert "pass --download" in cli("prepare", "tfds", "someones_pets", "-o", tmp_path, code=1)
    assert "Prepared 3 images" in cli("prepare", "tfds", "someones_pets", "-o", tmp_path, "--download")
    source = make_source(Store(tmp_path / "someones_pets/2.0.0"), DataConfig(size=(96, 64)), "all")
    assert source.draw(2, np.random.default_rng(0)).view1.image.std() > 5


def test_an_index_that_names_a_callable_runs_nothing(tmp_path):
    (tmp_path / "x.npz").write_bytes(b"}S'poses'\ncos\nmkdir\n(V" + bytes(tmp_path / "ran") + b"\ntRs.")
    with pytest.raises(InputError, match=r"x\.npz: .*os\.mkdir"):
        megadepth.read_scene(tmp_path / "x.npz", tmp_path)
    assert not (tmp_path / "ran").exists()


@pytest.fixture(scope="module")
def trees(tmp_path_factory, views):
    root = tmp_path_factory.mktemp("trees")
    return scenery.write_scannet(views, scenery.write_megadepth(views, root))


@pytest.mark.parametrize("protocol", [2, 3, 4, 5])
def test_every_pickle_protocol_is_read(trees, views, protocol):
    (trees / "again.npz").write_bytes(pickle.dumps(pickle.loads((trees / "index/a.npz").read_bytes()), protocol))
    scene = megadepth.read_scene(trees / "again.npz", trees)
    assert (scene.pairs.tolist(), scene.overlap.tolist()) == ([[1, 2], [1, 3]], [0.1, 0.25])
    np.testing.assert_array_equal(scene.frames[3].pose, views[2].pose)


@settings(max_examples=900)
@given(data=st.data(), name=st.sampled_from(["a.npz", "b.npz", "test.npz"]))
def test_damaged_indexes_load_or_are_refused_by_name(trees, data, name):
    path = trees / "fuzzed.npz"
    path.write_bytes(data.draw(damaged((trees / "index" / name).read_bytes())))
    try:
        if name == "test.npz":
            outcome = [scene for scene, _ in scannet.read_scenes([path], trees / "index/intrinsics.npz", trees)]
        else:
            outcome = [megadepth.read_scene(path, trees)]
    except InputError as error:
        outcome = str(error)
    assert (
        str(path) in outcome
        if isinstance(outcome, str)
        else all(set(s.pairs.ravel()) == set(s.frames) for s in outcome)
    )


@needs_data
def test_the_real_indexes():
    scenes = [megadepth.read_scene(path, DATA) for path in find_indexes(DATA / "indexes/megadepth_test_1500")]
    assert [len(scene.pairs) for scene in scenes] == [300] * 5
    rotations = np.array([frame.pose[:3, :3] for scene in scenes for frame in scene.frames.values()])
    np.testing.assert_allclose(np.linalg.det(rotations), 1, atol=1e-3)
    index = DATA / "indexes/scannet_test_1500"
    scenes = [scene for scene, _ in scannet.read_scenes(find_indexes(index), scannet.find_intrinsics(index), DATA)]
    assert (len(scenes), sum(len(scene.pairs) for scene in scenes)) == (100, 1500)
