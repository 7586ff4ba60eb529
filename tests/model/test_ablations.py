import dataclasses

import jax
import numpy as np
import pytest

from eloftr_jax import functional, load_weights, save_weights
from eloftr_jax.data.pair import stack
from eloftr_jax.io.settings import read_settings
from eloftr_jax.matches import agreement, without_padding
from eloftr_jax.projects.bundled.training import TrainConfig
from eloftr_jax.weights.layout import tensor_shapes, unflatten
from tests.helpers import ROOT, TINY
from tests.scenery import small_pair

# Changes to different parts share a network here, since each network is two compilations.
GROUPS = [
    ("resnet", "loftr_transformer", "loftr_refinement"),
    ("both_conv", "linear_attention", "sinusoidal", "no_second_stage"),
    ("both_pool", "upsample_after", "aggregation_2", "no_dual_softmax"),
]
NAMES = [name for group in GROUPS for name in group]
BASE = dataclasses.replace(
    TINY, blocks=(1, 1, 1, 1), border=0, threshold=0.0, opt_threshold=-1e9, unit_descriptors=True
)


def ablated(*names):
    config = BASE
    for name in names:
        model = read_settings(TrainConfig, ROOT / f"configs/ablations/{name}.yaml").model
        changes = {k: v for k, v in vars(model.ablation).items() if v != getattr(BASE.ablation, k)}
        aggregation = min(config.aggregation, model.aggregation)
        config = dataclasses.replace(
            config, aggregation=aggregation, ablation=dataclasses.replace(config.ablation, **changes)
        )
    return config


def random_weights(config):
    rng = np.random.default_rng(0)
    tensors = {
        name: np.ones(shape)
        if name.endswith(("scale", "var"))
        else rng.normal(0, 0.1 if len(shape) == 1 else np.prod(shape[:-1]) ** -0.5, shape)
        for name, shape in tensor_shapes(config).items()
    }
    return unflatten(config, {name: x.astype(np.float32) for name, x in tensors.items()})


def test_every_ablation_config_is_covered_and_is_a_program_of_its_own():
    assert sorted(NAMES) == sorted(path.stem for path in ROOT.glob("configs/ablations/*.yaml"))
    image = jax.ShapeDtypeStruct((1, 64, 96), np.float32)
    programs = {
        str(functional.match.trace(random_weights(config), image, image).jaxpr)
        for config in [BASE, *map(ablated, NAMES)]
    }
    assert len(programs) == 1 + len(NAMES)


@pytest.mark.parametrize("group", GROUPS, ids="+".join)
def test_ablations_train_save_fuse_and_match_whatever_the_padding(tmp_path, views, group):
    weights, batch = random_weights(ablated(*group)), stack([small_pair(views, 0, 1)])
    config = functional.LossConfig(probability_floor=0, window_share=0.1)
    step = jax.jit(jax.value_and_grad(lambda w: functional.loss(w, batch, config)[0]))
    before, gradient = step(weights)
    assert all(np.any(x) for x in jax.tree.leaves(gradient.variables["params"]))
    assert step(jax.tree.map(lambda w, g: np.asarray(w) - 1e-3 * np.asarray(g), weights, gradient))[0] < before

    save_weights(weights, tmp_path / "w.safetensors")
    size, image = np.array([[32, 64]] * 2), np.repeat(batch.view0.image / np.float32(255), 2, axis=0)
    image[1, 32:], image[1, :, 64:] = 0.3, 0.9
    found = functional.match(load_weights(tmp_path / "w.safetensors"), image, image, size, size)
    assert found.valid[0].sum() >= 3
    assert agreement(without_padding(found, 0), without_padding(found, 1)) == 1
