"""The GPU's route: on a card if there is one, and otherwise run here, with its kernels interpreted."""

import contextlib
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from eloftr_jax import Matcher, functional
from eloftr_jax.evaluation.seeded import shifted_pair
from eloftr_jax.matches import agreement, without_padding
from eloftr_jax.model.config import NetworkConfig
from eloftr_jax.model.refine import subpixel_neighbours
from eloftr_jax.ops import scores, windows
from eloftr_jax.ops.cpu import library
from eloftr_jax.ops.precision import features_in
from eloftr_jax.ops.resize import by_matrices, by_neighbours
from eloftr_jax.ops.target import compiling_for
from tests.helpers import errors, grey_pair

HAS_GPU = jax.default_backend() == "gpu"
needs_mosaic = pytest.mark.skipif(jax.__version_info__ < (0, 11, 2), reason="Mosaic's interpreter needs JAX 0.11.2")


@contextlib.contextmanager
def with_kernels(monkeypatch):
    from jax.experimental.pallas import mosaic_gpu as plgpu

    mode = None if HAS_GPU else plgpu.InterpretGPUParams(detect_races=True)
    with monkeypatch.context() as patch, plgpu.force_gpu_interpret_mode(mode) if mode else contextlib.nullcontext():
        patch.setenv("ELOFTR_KERNELS", "mosaic")
        with compiling_for("gpu"):
            yield


def small_numbers(rng, shape, dtype):
    """Every precision multiplies these exactly."""
    return jnp.asarray(rng.integers(-8, 9, shape) / 8, dtype)


@pytest.mark.parametrize("factor", [2, 4])
@pytest.mark.parametrize("extent", [None, np.array([[5, 3], [2, 7]])])
def test_upsampling_by_neighbours_is_that_by_matrices(factor, extent):
    x = np.random.default_rng(0).normal(size=(2, 5, 7, 3)).astype(np.float32)
    ours, plain = (jax.jit(partial(f, factor=factor))(x, extent) for f in (by_neighbours, by_matrices))
    np.testing.assert_allclose(ours, plain, atol=1e-5)


@pytest.mark.parametrize("size", [None, np.array([[88, 120]])])
def test_the_gpus_program_gives_the_plain_matches(tiny_weights, size):
    inputs = *(image[None] for image in shifted_pair(128, 96)), size, size
    match = partial(functional.match, functional.fuse(tiny_weights), *inputs, precision="float32", threshold=0.0)
    with compiling_for("any"):
        plain = without_padding(match(), 0)
    with compiling_for("gpu"):
        assert agreement(plain, without_padding(match(), 0)) > 0.98
    assert len(plain) > 20


def test_resident_weights_change_no_bit_and_need_no_rounding(tiny_weights):
    fused, image = functional.fuse(tiny_weights), shifted_pair(64, 64)[0][None]
    with compiling_for("gpu"):
        ready = functional.resident(fused, "bfloat16")
        ours, plain = (functional.encode(weights, image, precision="bfloat16").coarse for weights in (ready, fused))
    np.testing.assert_array_equal(ours, plain)
    assert {x.dtype.name for x in jax.tree.leaves(ready.variables["params"]["backbone"])} == {"bfloat16"}


@needs_mosaic
@pytest.mark.parametrize(
    ("counts", "width", "dtype", "softmax"),
    [((70, 301), 40, "bfloat16", True), ((131, 131), 256, "float32", True), ((9, 200), 64, "bfloat16", False)],
)
def test_the_fused_dual_softmax_is_the_plain_one(monkeypatch, counts, width, dtype, softmax):
    rng = np.random.default_rng(0)
    arrays = *(small_numbers(rng, (2, n, width), dtype) for n in counts), *(rng.random((2, n)) < 0.8 for n in counts)
    sweep = partial(scores.sweep.plain, floor=jnp.float32(-1e3), scale=0.5, softmax=softmax, mutual=True)
    plain = jax.jit(sweep)(*arrays)
    with with_kernels(monkeypatch), features_in("tensorfloat32"):
        ours, mapped = jax.jit(sweep)(*arrays), jax.jit(jax.vmap(sweep))(*(x[None] for x in arrays))
    assert (plain[3] >= 0).sum() > 5
    for a, b, c in zip(ours, plain, mapped, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-4)
        np.testing.assert_allclose(c[0], b, atol=1e-4)


@pytest.mark.parametrize("tile", [scores.GPU_TILE, 2 * 128 * 301])
def test_the_gpus_dual_softmax_is_the_plain_one_ties_included(monkeypatch, tile):
    rng = np.random.default_rng(0)
    f0, f1 = (small_numbers(rng, (2, n, 8), "float32") for n in (270, 301))
    arrays = f0.at[:, 200:].set(f0[:, :70]), f1, *(rng.random((2, n)) < 0.8 for n in (270, 301))
    monkeypatch.setattr(scores, "GPU_TILE", tile)
    found = []
    for platform in ("any", "gpu"):
        with compiling_for(platform):
            found.append(jax.jit(partial(scores.sweep.plain, scale=4.0, softmax=True, mutual=True))(*arrays, -1e3))
    assert (found[0][3] >= 0).sum() > 50
    for plain, ours in zip(*found, strict=True):
        np.testing.assert_allclose(ours, plain, atol=1e-4)


@needs_mosaic
def test_the_kernel_rounds_to_tensorfloat32(monkeypatch):
    from eloftr_jax.ops.gpu.rows import reduce_rows

    x = jnp.full((1, 64, 64), 1 + 0.75 * 2**-10)  # Truncated, it is 1.
    with with_kernels(monkeypatch):
        peak, _ = jax.jit(partial(reduce_rows, scale=1.0, best=True))(x, x, jnp.zeros((1, 64)))
    np.testing.assert_allclose(peak, 64 * (1 + 2**-10) ** 2, rtol=1e-6)


def test_a_change_of_switches_takes_the_other_route(monkeypatch, tiny_weights):
    image, routes = jax.ShapeDtypeStruct((1, 64, 64), np.float32), []
    for words in ("", "off", ""):
        monkeypatch.setenv("ELOFTR_KERNELS", words)
        with compiling_for("cpu"):
            routes.append("eloftr_routed" in str(functional.encode.trace(tiny_weights, image).jaxpr))
    assert routes == [library.build() is not None, False, routes[0]]


@needs_mosaic
@pytest.mark.parametrize(("start", "width", "dtype", "unit"), [(0, 64, "bfloat16", False), (-3, 24, "float32", True)])
def test_the_fused_windows_are_the_plain_ones_and_keep_their_gradient(monkeypatch, start, width, dtype, unit):
    rng = np.random.default_rng(0)
    halves = [small_numbers(rng, (2, *shape, width), dtype) for shape in ((16, 20), (12, 28))]
    rest = np.array([[16, 20], [12, 12]]), np.array([[12, 28], [12, 16]]), *rng.integers(0, 3, (2, 2, 5, 2))

    def picks(half0):
        settings = {"start": start, "split": width - 8, "unit": unit, "temperature": 2.0}
        found = windows.match_windows.plain(half0, halves[1], *rest, subpixel_neighbours(NetworkConfig()), **settings)
        return jnp.square(found[2]).sum(), found

    plain = jax.jit(jax.grad(picks, has_aux=True))(halves[0])
    with with_kernels(monkeypatch), features_in("tensorfloat32"):
        ours = jax.jit(jax.grad(picks, has_aux=True))(halves[0])
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(plain), strict=True):
        np.testing.assert_allclose(np.float32(a), np.float32(b), atol=0.03, rtol=0.02)


@needs_mosaic
@pytest.mark.slow
def test_a_photo_goes_through_both_kernels(monkeypatch):
    weights = Matcher(align=False).weights
    images = [image[None, :64, :96] / np.float32(255) for image in grey_pair()]
    with with_kernels(monkeypatch):
        match = jax.jit(partial(functional.match, precision="bfloat16", head=functional.paper_head))
        assert "wgmma" in str(match.trace(weights, *images).jaxpr)
        found = without_padding(match(weights, *images), 0)
    assert np.sum(errors(found) < 1) > 0.8 * len(found) > 15


@pytest.mark.gpu
@pytest.mark.skipif(not HAS_GPU, reason="needs a GPU")
@pytest.mark.parametrize("precision", ["auto", "float32", "bfloat16"])
def test_matcher_runs_on_the_card_alone_and_in_batches(precision):
    matcher = Matcher(precision=precision, batch_size=2)
    pairs = [grey_pair(), grey_pair((300, 200)), grey_pair()]
    for found in (matcher.match(*pairs[0]), *matcher.match_many(pairs)):
        assert np.sum(errors(found) < 0.5) > 0.95 * len(found) > 300
