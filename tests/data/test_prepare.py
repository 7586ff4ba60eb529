import io
import os
import pickle
import shutil
import socket
import sys

import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from eloftr_jax import InputError
from eloftr_jax.data import megadepth, prepare, scannet, shards
from eloftr_jax.data.config import DataConfig, SyntheticConfig
from eloftr_jax.data.depth import unpack_depth
from eloftr_jax.data.index_files import find_indexes
from eloftr_jax.data.loader import pair_stream
from eloftr_jax.data.sources import make_source, mixed
from eloftr_jax.data.splits import split_of
from eloftr_jax.data.store import Store, is_store, site_of, tfds
from eloftr_jax.io.images import decode_grey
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


def test_bad_files_are_listed_and_cost_no_finished_work(tmp_path, cli, views, monkeypatch):
    monkeypatch.setattr(shards, "RECORDS_PER_SHARD", 2)
    root = scenery.write_megadepth(views, tmp_path / "raw")
    command = "prepare", "megadepth", root, "--index", root / "index", "-o", tmp_path / "set"
    image = (root / "sfm/images/2.jpg").rename(tmp_path / "2.jpg")
    assert "2.jpg: no such file" in cli(*command, code=1)
    assert not (tmp_path / "set").exists()
    image.rename(root / "sfm/images/2.jpg")
    (root / "depths/3.h5").write_bytes(b"\x89HDF")
    assert "3.h5: not a 16-bit PNG" in cli(*command, code=1)
    assert not is_store(tmp_path / "set")

    read = []
    monkeypatch.setattr(prepare, "_record", lambda frame, _=prepare._record: read.append(frame.image.name) or _(frame))
    assert "4 images and 3 pairs" in cli(*command, "--skip-bad")
    assert sorted(read) == ["2.jpg", "3.jpg"]
    assert "3.h5" in (tmp_path / "set/skipped.txt").read_text()
    store = Store(tmp_path / "set")
    names = {
        tuple(store[row[end]]["name"][-5:-4] for end in ("view0", "view1")) for rows in store.scenes for row in rows
    }
    assert names == {(b"0", b"1"), (b"0", b"2"), (b"2", b"4")}


def test_a_set_of_many_shards_keeps_few_files_open(tmp_path, monkeypatch):
    monkeypatch.setattr(shards, "RECORDS_PER_SHARD", 1)
    image = cv2.imencode(".png", photo((32, 32)))[1].tobytes()
    shards.write_store(
        tmp_path / "set", list(map(str, range(300))), lambda i: {"name": str(i), "image": image}, str, None
    )
    store, before = Store(tmp_path / "set"), len(os.listdir("/dev/fd"))
    assert [int(store[i]["name"]) for i in range(300)] == list(range(300))
    assert len(os.listdir("/dev/fd")) - before <= 64


def test_whole_sites_are_held_out(tmp_path, cli, views):
    root = scenery.write_megadepth(views, tmp_path / "raw")
    shutil.copytree(root / "sfm", root / "other")
    (root / "index/c.npz").write_bytes((root / "index/a.npz").read_bytes().replace(b"sfm/images/", b"other/imgs/"))
    (root / "other/images").rename(root / "other/imgs")
    cli("prepare", "megadepth", root, "--index", root / "index", "-o", tmp_path / "set")
    assert split_of(Store(tmp_path / "set")).scenes == [0, 1]
    assert {site_of(name) for name in ("0015_0.1_0.3", "0015_0.3_0.5", "scene0707_00", "scene0707_01")} == {
        "0015",
        "scene0707",
    }


def test_a_single_site_holds_out_views_and_sets_mix_by_weight(tmp_path, cli, views):
    cli("prepare", "rgbd", scenery.write_rgbd(views, tmp_path / "raw"), "-o", tmp_path / "set")
    store, rng, config = Store(tmp_path / "set"), np.random.default_rng(0), DataConfig(size=(64, 64))
    sources = [make_source(store, config, part) for part in ("most", "held_out")]
    trained, held = ({view.image.tobytes() for _ in range(20) for view in s.draw(0, rng)[:2]} for s in sources)
    assert (len(trained), len(held), trained & held) == (3, 2, set())
    both = mixed(sources, [3, 1])
    assert 30 < sum(both.draw(0, rng).view0.image.tobytes() in held for _ in range(200)) < 70


def test_harder_real_pairs_keep_their_truth(tmp_path, cli, views):
    cli("prepare", "rgbd", scenery.write_rgbd(views, tmp_path / "raw"), "-o", tmp_path / "set")
    config = DataConfig(size=(320, 256), augment=1, synthetic=SyntheticConfig(photometric=0, hard=1))
    pairs = list(pair_stream(make_source(Store(tmp_path / "set"), config, "all"), 4, 0)[:4])
    nudges = [(0, 0), (0.5, 0), (-0.5, 0), (0, 0.5), (0, -0.5)]
    assert all(abs(pair.view0.K[1, 0]) > 0 for pair in pairs)
    assert np.argmin([sum(photometric_error(pair, nudge) for pair in pairs) for nudge in nudges]) == 0


@pytest.mark.parametrize("depth_maps", [False, True], ids=["from matches", "from COLMAP's maps"])
def test_a_colmap_model_with_distortion_gives_true_depth(tmp_path, cli, views, depth_maps):
    root = scenery.write_colmap(views, tmp_path / "raw", distortion=0.15, depth_maps=depth_maps)
    assert "5 images and 10 pairs" in cli(
        "prepare", "colmap", root / "sparse", "--images", root, "-o", tmp_path / "set"
    )
    record = Store(tmp_path / "set")[2]
    depth, image = unpack_depth(record["depth"]), decode_grey(record["image"], "")
    assert (depth > 0).mean() > 0.5
    assert np.percentile(np.abs(depth / views[2].depth - 1)[depth > 0], 90) < 0.02
    assert np.abs(image.astype(int) - views[2].image)[depth > 0].mean() < 4
    np.testing.assert_allclose(record["K"], scenery.K, atol=1e-6)


def test_a_set_is_written_to_a_bucket_and_read_from_it(tmp_path, cli, views, bucket):
    cli("prepare", "rgbd", scenery.write_rgbd(views, tmp_path), "-o", "gs://bucket/set")
    np.testing.assert_array_equal(decode_grey(Store("gs://bucket/set")[3]["image"], ""), views[3].image)


@pytest.mark.slow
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
