import jax
import numpy as np
import pytest

from eloftr_jax.ops import attend, strips, winograd
from eloftr_jax.ops.conv import _strided_in_strips, conv, native
from eloftr_jax.ops.conv_gradient import conv_for_training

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


@pytest.mark.parametrize("strip_pixels", [10**9, 250, 1], ids=["whole", "overlapping last strip", "thinnest strips"])
def test_winograd_and_strided_strips_are_the_native_convolution(monkeypatch, strip_pixels):
    monkeypatch.setattr(strips, "_STRIP_VALUES", 0)
    monkeypatch.setattr(strips, "_STRIP_PIXELS", strip_pixels)
    inputs = normal(2, 20, 12, 3), normal(3, 3, 3, 5)
    assert_same_function(winograd.winograd, native, *inputs)
    assert_same_function(_strided_in_strips, lambda x, kernel: native(x, kernel, 2), *inputs)


@pytest.mark.parametrize(("platform", "uses_native"), [("cpu", False), ("cuda", True), ("tpu", True)])
def test_only_a_cpu_takes_winograd(platform, uses_native):
    text = conv.trace(normal(1, 8, 8, 128), normal(3, 3, 128, 4)).lower(lowering_platforms=(platform,)).as_text()
    assert ("stablehlo.convolution" in text) == uses_native


@pytest.mark.parametrize(("stride", "inputs"), [(1, 3), (2, 3), (1, 64)])
def test_the_training_convolution_has_the_native_gradients(stride, inputs):
    x, kernel = normal(2, 24, 20, inputs), normal(3, 3, inputs, 5)
    assert_same_function(lambda x, k: conv_for_training(x, k, stride), lambda x, k: native(x, k, stride), x, kernel)


@pytest.mark.parametrize("at_once", [100, 4])
def test_attention_is_jaxs_own(monkeypatch, at_once):
    monkeypatch.setattr(attend, "_QUERIES_AT_ONCE", at_once)
    real = RNG.random((2, 2, 3)) < 0.7

    def plain(*qkv):
        q, k, v = (x.reshape(2, -1, 2, 4) for x in qkv)
        return jax.nn.dot_product_attention(q, k, v, mask=real.reshape(2, 1, 1, 6)).reshape(2, 3, 5, 8)

    assert_same_function(lambda *qkv: attend.attend(*qkv, real, 2), plain, normal(2, 3, 5, 8), *normal(2, 2, 2, 3, 8))


def test_cuda_asks_for_cudnn_in_bfloat16_and_does_without_it(monkeypatch):
    asked, original = [], jax.nn.dot_product_attention
    monkeypatch.setattr(
        jax.nn, "dot_product_attention", lambda *a, **k: asked.append(k["implementation"]) or original(*a, **k)
    )
    x = jax.ShapeDtypeStruct((1, 2, 2, 64), jax.numpy.bfloat16)
    lowered = jax.jit(lambda x: attend.attend(x, x, x, None, 2)).trace(x).lower(lowering_platforms=("cuda",))
    assert asked == ["cudnn"]
    assert "stablehlo.exponential" in lowered.as_text()
