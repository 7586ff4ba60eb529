"""The contracts of kornia, hloc and glue-factory, on stand-ins for the last two; and matchers in other processes."""

import importlib
import pickle
import sys
import types

import jax
import numpy as np
import pytest
import torch

from eloftr_jax import InputError, Matcher, Matches, load_weights
from eloftr_jax.integrations.kornia import LoFTR
from eloftr_jax.weights.huggingface import write_huggingface
from tests.helpers import SHIFT, assert_same, errors, finish, grey_pair, start

TENSORS = [torch.tensor(image / np.float32(255))[None, None] for image in grey_pair()]


class BaseModel(torch.nn.Module):
    def __init__(self, conf, form=dict):
        super().__init__()
        self._init(form(**self.default_conf | conf))

    def forward(self, data):
        return self._forward(data)

    def set_initialized(self):
        pass


@pytest.fixture
def hosts(monkeypatch):
    for name in ("hloc", "hloc.matchers", "hloc.utils.base_model", "gluefactory.models.base_model"):
        monkeypatch.setitem(sys.modules, name, module := types.ModuleType(name))
        module.__path__, module.BaseModel = [], BaseModel
    yield
    for name in ("hloc.matchers.eloftr", "eloftr_jax.integrations.gluefactory"):
        sys.modules.pop(name, None)


def test_hloc_finds_one_model_whose_points_are_in_our_pixels(hosts):
    settings = importlib.import_module("eloftr_jax.integrations.hloc").conf(search=False)["model"]
    module = importlib.import_module(name := f"hloc.matchers.{settings['name']}")
    (kind,) = [x for x in vars(module).values() if isinstance(x, type) and x.__module__ == name]
    found = kind(settings)({"image0": TENSORS[0], "image1": TENSORS[1]})
    expected = Matcher(search=False).match(*grey_pair()[::-1]).swapped()
    assert_same(Matches(*(found[key].numpy() for key in ("keypoints0", "keypoints1", "scores"))), expected)
    assert np.median(errors(expected)) < 0.1


def test_glue_factory_gets_its_half_pixel_and_a_padded_batch(hosts):
    module = importlib.import_module("eloftr_jax.integrations.gluefactory")
    model = module.EfficientLoFTR({"options": {"search": False}}, types.SimpleNamespace)
    images = [torch.nn.functional.pad(torch.cat([x, 0 * x]), (0, 0, 0, 64)) for x in TENSORS]
    found = model({f"view{i}": {"image": images[i], "image_size": torch.tensor([[320.0, 256]] * 2)} for i in (0, 1)})
    expected = Matcher(search=False).match(*grey_pair())
    for i in (0, 1):
        np.testing.assert_array_equal(found[f"keypoints{i}"][0], expected.arrays[f"keypoints{i}"] + 0.5)
        assert found[f"matches{i}"].tolist() == [[*range(len(expected))], [-1] * len(expected)]
        np.testing.assert_array_equal(found[f"matching_scores{i}"][0], expected.confidence)


def test_kornias_interface_takes_any_size_colour_and_masks():
    data = {f"image{i}": x[..., :125, :150].expand(2, 3, -1, -1) for i, x in enumerate(TENSORS)}
    mask = torch.ones(2, 125, 150)
    mask[1, :, :70] = 0
    model = LoFTR()
    found = model(data | {"mask0": mask})
    first, second = (found["keypoints0"][found["batch_indexes"] == i] for i in (0, 1))
    assert second[:, 0].min() > 69 > first[:, 0].min()
    assert np.abs((found["keypoints1"] - found["keypoints0"]).numpy() - SHIFT).mean() < 0.3
    assert isinstance(pickle.loads(pickle.dumps(model)).matcher, Matcher)
    with pytest.raises(InputError, match="image0: expected floats"):
        model({"image0": TENSORS[0][0], "image1": TENSORS[1]})


def test_a_used_matcher_is_pickled_with_its_options():
    matcher = Matcher(search=False, max_matches=99, devices=jax.devices()[-1:])
    found, again = matcher.match(*grey_pair()), pickle.loads(pickle.dumps(matcher))
    assert_same(again.match(*grey_pair()), found)
    assert (len(found), again.engine.team.devices) == (99, tuple(jax.devices()[-1:]))


FORKING = """
import multiprocessing, sys
from eloftr_jax import InputError, Matcher
from tests.helpers import grey_pair
matcher = Matcher(search=False)
assert "torch" not in sys.modules
def in_a_fork():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return len(pool.apply_async(matcher.match, grey_pair()).get(120))
assert in_a_fork() == len(matcher.match(*grey_pair())) > 100
try:
    in_a_fork()
except InputError as error:
    print(error)
"""


@pytest.mark.slow
def test_a_fork_after_building_matches_and_one_after_matching_is_told_why_it_cannot():
    assert "spawn" in finish(start(FORKING, program=("-c",)))


def test_the_hubs_cache_folder_keeps_its_preset(tmp_path, paper_weights):
    write_huggingface(
        paper_weights, folder := tmp_path / "models--zju-community--matchanything_eloftr/snapshots/0a1b", ""
    )
    assert not any(load_weights(path, fused=False).config.mutual for path in (folder, folder / "model.safetensors"))
