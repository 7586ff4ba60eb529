"""No command replaces a file that it did not write."""

import os
import shutil

import cv2
import pytest

from eloftr_jax import save_weights
from tests import scenery
from tests.helpers import grey_pair

MATCH = "match", "a.png", "b.png", "--no-search"
COMMANDS = {
    "m.npz": (*MATCH, "-o"),
    "m.csv": (*MATCH, "-o"),
    "m.json": (*MATCH, "-o"),
    **{f"plot.{suffix}": (*MATCH, "--plot") for suffix in ("png", "jpg", "webp")},
    **{f"warp.{suffix}": (*MATCH, "--warp") for suffix in ("png", "jpg", "tif")},
    "model.jax": ("export", "--weights", "w.safetensors", "--size", "64x64", "--precision", "bfloat16", "-o"),
    "copy.safetensors": ("convert", "w.safetensors"),
    "r.json": ("eval", "pose", "--pairs", "photos/pairs.txt", "--no-search", "--json"),
}


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch, tiny_weights, views):
    monkeypatch.chdir(tmp_path)
    cv2.imwrite("a.png", grey_pair()[0]), cv2.imwrite("b.png", grey_pair()[1])
    save_weights(tiny_weights, "w.safetensors")
    scenery.write_photos(views, tmp_path / "photos")


@pytest.mark.parametrize("name", COMMANDS)
def test_anothers_file_stays_unless_asked_and_ones_own_is_replaced(tmp_path, cli, name):
    shutil.copy("a.png", name)
    assert "this job did not write it" in cli(*COMMANDS[name], name, code=1)
    assert (tmp_path / name).read_bytes() == (tmp_path / "a.png").read_bytes()
    cli(*COMMANDS[name], name, "--overwrite")
    cli(*COMMANDS[name], name)
    assert not name.startswith(("plot", "warp")) or cv2.imread(name) is not None


@pytest.mark.parametrize("link", [os.link, os.symlink])
@pytest.mark.parametrize(
    ("name", "source"), [("plot.png", "b.png"), ("model.jax", "w.safetensors"), ("r.json", "photos/pairs.txt")]
)
def test_an_input_is_never_replaced_under_any_name(cli, link, name, source):
    link(source, name)
    assert "would overwrite an input" in cli(*COMMANDS[name], name, "--overwrite", code=1)


def test_two_outputs_need_two_paths_and_other_weights_are_not_converted_over(cli):
    assert "two outputs" in cli(*MATCH, "--plot", "x.png", "--warp", "./x.png", code=1)
    assert "this job did not write it" in cli("convert", "bundled", "w.safetensors", code=1)
