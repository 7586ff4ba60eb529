import jax
import numpy as np
import pytest

from eloftr_jax.model.config import Mode
from eloftr_jax.model.fine import FusionStage
from eloftr_jax.model.fine_strips import fusion_in_strips
from eloftr_jax.ops import padding, strips


@pytest.mark.parametrize("extent", [None, np.array([[8, 16], [24, 8]])], ids=["full", "padded"])
@pytest.mark.parametrize("strip_pixels", [10**9, 300, 1], ids=["one strip", "a few", "thinnest"])
def test_strips_give_the_plain_stage_and_its_gradients(monkeypatch, strip_pixels, extent):
    monkeypatch.setattr(strips, "_STRIP_VALUES", 0)
    monkeypatch.setattr(strips, "_STRIP_PIXELS", strip_pixels)
    rng, stage = np.random.default_rng(0), FusionStage(3, True, Mode())

    def normal(like):
        return rng.standard_normal(like.shape, np.float32)

    x, lateral, cotangent = (normal(np.empty(shape)) for shape in ((2, 12, 8, 5), (2, 24, 16, 4), (2, 24, 16, 3)))
    params = jax.tree.map(normal, jax.eval_shape(stage.init, jax.random.key(0), x, lateral, extent)["params"])

    def both(function):
        def real_part(params, x, lateral):
            return padding.clear(function(params, x, padding.clear(lateral, extent), extent), extent)

        value, pull_back = jax.vjp(real_part, params, x, lateral)
        return jax.tree.leaves((value, pull_back(cotangent)))

    ours = jax.jit(lambda: both(fusion_in_strips))()
    plain = jax.jit(lambda: both(lambda params, *inputs: stage.apply({"params": params}, *inputs)))()
    for a, b in zip(ours, plain, strict=True):
        np.testing.assert_allclose(a, b, atol=2e-5 * np.abs(b).max())
