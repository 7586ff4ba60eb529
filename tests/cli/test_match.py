import json
import re
import subprocess
import sys

import cv2
import numpy as np
import pytest
import tifffile

from eloftr_jax.io.decoding import read_raster
from eloftr_jax.matches import load_matches
from tests.helpers import ROOT, SHIFT, SIZE, as_shipped, assert_same, finish, grey_pair, photo, start


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image0, image1 = grey_pair()
    for name, image in {
        "a.png": image0,
        "b.png": image1,
        "blank.png": 0 * image0,
        "mask.png": image0 * (np.arange(320) < 150),
    }.items():
        cv2.imwrite(name, image.astype(np.uint8))
    return tmp_path


@pytest.mark.slow
def test_the_demo_finds_thousands_of_correct_matches(files):
    printed = finish(start("demo", "-o", files / "demo.png", env=as_shipped()))
    count, precision = re.search(r"(\d+) matches, ([\d.]+)% within 3 px", printed).groups()
    assert int(count) >= 1500
    assert float(precision) >= 85
    assert cv2.imread("demo.png").shape == (500, 2 * 741 + 8, 3)


def test_all_three_outputs_hold_the_matchers_result(files, cli, matcher):
    expected = matcher.match("a.png", "b.png")
    for name in ("m.npz", "m.CSV", "out/m.json"):
        assert f"{len(expected)} matches" in cli("match", "a.png", "b.png", "-o", name)
    assert set(np.load("m.npz")) == {"keypoints0", "keypoints1", "confidence"}
    assert_same(load_matches("m.npz"), expected)
    table = np.loadtxt("m.CSV", np.float32, delimiter=",", skiprows=1)
    np.testing.assert_array_equal(table, np.column_stack(list(expected.arrays.values())))
    np.testing.assert_array_equal(json.loads((files / "out/m.json").read_text())["keypoints1"], expected.keypoints1)


@pytest.mark.parametrize("geometry", ["homography", "fundamental"])
def test_masks_verification_and_the_plot(files, cli, geometry):
    cli("match", "a.png", "b.png", "--mask0", "mask.png", "--verify", geometry, "-o", "m.npz", "--plot", "m.png")
    saved = np.load("m.npz")
    assert saved["keypoints0"][:, 0].max() < 150
    assert saved["inliers"].mean() > 0.9
    _, green, red = np.moveaxis(cv2.imread("m.png").astype(int), 2, 0)
    assert np.sum(green > red + 100) > 10 * np.sum(red > green + 100) + 1000


@pytest.mark.parametrize("name", ["m.npz", "m.csv", "m.json"])
def test_no_matches_is_a_normal_result(files, cli, name):
    printed = cli("match", "a.png", "blank.png", "-o", name, "--plot", "m.png", "--verify", "homography")
    assert printed.startswith("0 matches")
    assert (files / name).exists()


def test_a_list_goes_on_past_bad_images(files, cli):
    (files / "cut.png").write_bytes((files / "a.png").read_bytes()[:900])
    (files / "pairs.txt").write_text("a.png cut.png\na.png b.png\ngone.png b.png\na.png blank.png\n")
    printed = cli("match", "--pairs", "pairs.txt", "-o", "out", code=1)
    assert "2 of 4 pairs failed" in printed
    assert "cut.png: the image is damaged" in printed
    assert "gone.png: no such file" in printed
    assert {path.name: len(load_matches(path)) > 0 for path in (files / "out").glob("0*")} == {
        "000001_a_b.npz": True,
        "000003_a_blank.npz": False,
    }


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["a.png"], "two images"),
        (["a.png", "c.png"], "c.png: no such file"),
        (["a.png", "b.png", "-o", "m.xls"], "m.xls: the name must end in"),
        (["a.png", "b.png", "-o", "a.png/m.npz"], "m.npz: cannot write"),
        (["a.png", "b.png", "--plot", "a.png"], "would overwrite"),
        (["a.png", "b.png", "--weights", "a.png"], "a.png: not a checkpoint"),
    ],
)
def test_bad_input_is_one_line(files, cli, words, message):
    printed = cli("match", *words, code=1)
    assert message in printed
    assert printed.count("\n") == 1


def test_help_does_not_import_jax():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "eloftr_jax", "--help"], capture_output=True, text=True, check=True
    )
    assert "reconstruct" in result.stdout
    assert not re.search(r"\| +(jax|numpy)$", result.stderr, re.MULTILINE)


def test_chosen_points_are_carried_over(files, cli):
    (files / "points.csv").write_text("name;Y;X\ngear; 100 ; 150.5\noutside;-70;9\n")
    assert "1 of 2 points found" in cli("match", "a.png", "b.png", "--points", "points.csv", "-o", "p.json")
    saved = json.loads((files / "p.json").read_text())
    assert (saved["valid"], saved["points1"][1]) == ([True, False], [None, None])
    np.testing.assert_allclose(saved["points1"][0], np.add([150.5, 100], SHIFT), atol=0.15)


@pytest.mark.parametrize(
    ("name", "dtype", "gain"), [("w.png", np.uint16, 257), ("w.tif", np.float32, 0.5), ("w.jpg", np.uint8, 1)]
)
def test_the_warp_has_image_1s_colours_and_depth(files, cli, name, dtype, gain):
    tifffile.imwrite("b.tif", photo(SIZE, *-SHIFT).astype(dtype) * dtype(gain), photometric="rgb")
    cli("match", "a.png", "b.tif", "--warp", name, "--plot", "m.png")
    warped = read_raster(name, "").pixels
    assert (warped.dtype, warped.shape) == (dtype, photo().shape)
    assert np.abs(warped / gain - photo())[:-10, 20:].mean() < 3
    assert np.nan_to_num(warped[:, :8]).mean() < gain
    assert np.ptp(cv2.imread("m.png")[-4:, -300:], axis=2).mean() > 10


def test_a_warp_without_support_or_room_is_refused(files, cli):
    assert "only 0 of 0 matches support a homography" in cli("match", "a.png", "blank.png", "--warp", "w.png", code=1)
    tifffile.imwrite("deep.tif", grey_pair()[1].astype(np.uint16) * 257)
    assert "use .tif" in cli("match", "a.png", "deep.tif", "--warp", "w.jpg", code=1)
    assert not list(files.glob("w.*"))


@pytest.mark.parametrize(
    ("url", "message"), [("ftp://host/run", "unknown scheme ftp://"), ("az://box/run", "pip install adlfs")]
)
def test_a_url_that_cannot_work_is_refused_and_makes_no_folder(files, cli, monkeypatch, url, message):
    monkeypatch.setitem(sys.modules, "adlfs", None)
    before = set(files.iterdir())
    assert message in cli("train", ROOT / "configs/smoke.yaml", "--workdir", url, code=1)
    assert message in cli("match", "a.png", "b.png", "--weights", url, code=1)
    assert set(files.iterdir()) == before


def test_a_list_resumes_and_leaves_no_file_of_an_earlier_one(files, cli):
    def run(text):
        (files / "pairs.txt").write_text(text)
        return cli("match", "--pairs", "pairs.txt", "-o", "out", "--no-search")

    run("a.png b.png\nb.png a.png\n")
    (files / "out/notes.txt").write_text("mine")
    assert "1 of 2 pairs are matched already" in run("a.png b.png\na.png a.png\n")
    assert sorted(x.name for x in (files / "out").glob("[!.]*")) == ["000000_a_b.npz", "000001_a_a.npz", "notes.txt"]
    (files / "b.png").write_bytes((files / "blank.png").read_bytes())
    assert "a.png b.png: 0 matches" in run("a.png b.png\n")
    (files / "pairs.txt").write_text("".join(f"a.png {n}.png\n" for n in range(500)))
    assert cli("match", "--pairs", "pairs.txt", code=1).count("\n") == 1


def test_a_list_deletes_only_what_its_own_record_lists(files, cli):
    def run(name, text, *more, code=0):
        (files / name).write_text(text)
        return cli("match", "--pairs", name, "-o", "out", "--plot", "out", "--no-search", *more, code=code)

    def names():
        return {path.name for path in (files / "out").glob("[!.]*")}

    cli("match", "a.png", "b.png", "-o", "out/1715950000_gate.npz", "--no-search")
    run("first.txt", "a.png b.png\nb.png a.png\nb.png b.png\n")
    before = names()
    run("second.txt", "a.png a.png\n")
    assert names() == before | {"000000_a_a.npz", "000000_a_a.png"}
    (files / "out/000001_b_a.npz").write_bytes((files / "out/000000_a_a.npz").read_bytes())
    run("first.txt", "a.png b.png\n")
    assert before - names() == {"000001_b_a.png", "000002_b_b.npz", "000002_b_b.png"}

    (files / "day2").mkdir()
    (files / "day2/a.png").write_bytes((files / "b.png").read_bytes())
    assert "this job did not write it" in run("third.txt", "day2/a.png day2/a.png\n", code=1)
    (files / "out/.eloftr.json").unlink()
    before = names()
    run("second.txt", "b.png a.png\n")
    assert names() > before
