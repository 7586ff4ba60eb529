from functools import partial

import jax
import numpy as np
import pytest

from eloftr_jax.ops import attend, target
from eloftr_jax.ops.conv import by_columns, conv, convolve
from eloftr_jax.ops.cpu import bands
from eloftr_jax.ops.fusion import fuse_level
from eloftr_jax.ops.gpu import cudnn
from eloftr_jax.ops.linear import project
from eloftr_jax.ops.resize import upsample

RNG = np.random.default_rng(0)


def normal(*shape):
    return RNG.standard_normal(shape, np.float32)


def assert_same_function(ours, plain, *inputs, tolerance=2e-5):
    """In value, and in the gradient for every input."""
    cotangent = normal(*jax.eval_shape(plain, *inputs).shape)

    def both(function):
        value, pull_back = jax.vjp(function, *inputs)
        return value, *pull_back(cotangent)

    for a, b in zip(jax.jit(lambda: both(ours))(), jax.jit(lambda: both(plain))(), strict=True):
        np.testing.assert_allclose(a, b, atol=tolerance * np.abs(b).max())


@pytest.mark.parametrize(
    ("stride", "inputs", "width"), [(1, 3, 12), (1, 3, 11), (2, 3, 12), (2, 3, 11), (2, 1, 12), (1, 1, 7)]
)
def test_the_tpus_form_is_the_plain_convolution(stride, inputs, width):
    x, kernel = normal(1 + width % 2, 9, width, inputs), normal(3, 3, inputs, 5)
    assert_same_function(partial(by_columns, stride=stride), partial(convolve, stride=stride), x, kernel)


@pytest.mark.parametrize(("stride", "inputs", "slope"), [(1, 3, 1.0), (2, 3, 0.0), (1, 64, 0.01), (2, 1, 0.0)])
def test_the_convolution_has_the_plain_gradients(stride, inputs, slope):
    arrays = normal(2, 23, 20, inputs), normal(3, 3, inputs, 5), normal(5)
    options = {"stride": stride, "slope": slope}
    extent = np.array([[9, 6], [12, 10]])
    assert_same_function(*(lambda *x, f=f: f(*x, extent, **options) for f in (conv, conv.plain)), *arrays)


def test_projection_and_upsampling_have_the_plain_gradients():
    assert_same_function(project, project.plain, normal(2, 31, 19, 13), normal(13, 21))
    for factor, extent in ((2, np.array([[3, 7], [5, 2]])), (4, None)):
        both = (lambda x, f=f, e=extent, n=factor: f(x, e, factor=n) for f in (upsample, upsample.plain))
        assert_same_function(*both, normal(2, 5, 7, 11))


@pytest.mark.parametrize("at_once", [100, 4])
def test_attention_is_jaxs_own(monkeypatch, at_once):
    monkeypatch.setattr(attend, "_QUERIES_AT_ONCE", at_once)
    real = RNG.random((2, 2, 3)) < 0.7

    def plain(*qkv):
        q, k, v = (x.reshape(2, -1, 2, 4) for x in qkv)
        return jax.nn.dot_product_attention(q, k, v, mask=real.reshape(2, 1, 1, 6)).reshape(2, 3, 5, 8)

    assert_same_function(lambda *qkv: attend.attend(*qkv, real, 2), plain, normal(2, 3, 5, 8), *normal(2, 2, 2, 3, 8))


@pytest.mark.parametrize(("capability", "expected"), [(7.0, False), (8.0, True)])
def test_cuda_takes_cudnn_from_ampere_on_and_keeps_every_transform(monkeypatch, capability, expected):
    asked, original = [], jax.nn.dot_product_attention
    monkeypatch.setattr(cudnn, "compute_capability", lambda: capability)
    monkeypatch.setattr(
        jax.nn, "dot_product_attention", lambda *a, **k: asked.append(k["implementation"]) or original(*a, **k)
    )

    def attention(x, real):
        return attend.attend(x, x, x, real, 2)

    x, real = jax.numpy.ones((1, 2, 2, 64), "bfloat16"), np.ones((1, 2, 2), bool)
    for function, arguments in (
        (attention, (x, real)),
        (jax.vmap(attention), (x[None], real[None])),
        (lambda x: jax.jvp(partial(attention, real=real), (x,), (x,)), (x,)),
        (jax.grad(lambda x: attention(x, real).sum()), (x,)),
    ):
        with target.compiling_for("gpu"):
            assert "@main" in jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert ("cudnn" in asked) == expected


@pytest.mark.parametrize("extent", [None, np.array([[100, 12], [24, 8]])])
def test_a_level_of_the_fusion_is_the_same_in_bands(monkeypatch, extent):
    monkeypatch.setattr(bands, "_VALUES_AT_ONCE", 1)
    rng = np.random.default_rng(0)
    shapes = (2, 100, 12, 3), (2, 50, 6, 4), (3, 4), (3, 3, 4, 4), (4,), (3, 3, 4, 5)
    x, low, *weights = (rng.standard_normal(shape, np.float32) for shape in shapes)
    heights = set()

    def level(*arrays):
        heights.add(arrays[0].shape[1])
        return fuse_level.plain(*arrays, *weights, slope=0.1)

    np.testing.assert_allclose(
        jax.jit(partial(bands.in_bands, level))(x, low, extent), level(x, low, extent), atol=1e-3
    )
    assert min(heights) < 50
