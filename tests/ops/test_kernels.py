"""Each kernel against its plain definition. Run as a module, it does that for the build in ELOFTR_KERNELS."""

import hashlib
import os
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest

from eloftr_jax import InputError
from eloftr_jax.ops import attend, conv, linear, pool, resize, scores, windows
from eloftr_jax.ops.cpu import conv as cpu_conv
from eloftr_jax.ops.cpu import library, route
from eloftr_jax.projects.bundled.align import neighbours, patches
from eloftr_jax.projects.bundled.dense import dense_steps
from tests.helpers import ROOT, finish, start

needs_kernels = pytest.mark.skipif(not route.available(), reason="the kernels were not built")


def cases():
    """Odd sizes, channels that fill no vector and that fill several, and padding."""
    rng = np.random.default_rng(0)

    def normal(*shape):
        return rng.standard_normal(shape, np.float32)

    extent = np.array([[5, 3], [9, 11]])
    for inputs, outputs, stride in ((1, 5, 2), (3, 17, 1), (37, 64, 1), (16, 9, 2)):
        x, dy = normal(2, 29, 23, inputs), normal(2, -(-29 // stride), -(-23 // stride), outputs)
        yield conv.conv, (x, normal(3, 3, inputs, outputs), normal(outputs), extent), {"stride": stride, "slope": 0.1}
        yield cpu_conv.kernel_gradient, (x, dy), {"side": 3, "stride": stride}
    # Blank tiles are left out. These pixels lie in corners of theirs, and reach the neighbours.
    specks = np.zeros((2, 29, 23, 5), np.float32)
    specks[0, 6, 5, 4], specks[1, 23, 18, 0] = 1, -2
    for bias in (None, normal(7)):
        yield conv.conv, (specks, normal(3, 3, 5, 7), bias, None), {"stride": 1, "slope": 0.1}
    for dy in (specks, 0 * specks):
        yield cpu_conv.kernel_gradient, (normal(2, 29, 23, 3), dy), {"side": 3, "stride": 1}
    x, low = normal(2, 36, 44, 19), normal(2, 9, 11, 35)
    yield cpu_conv.kernel_gradient, (x, normal(2, 36, 44, 33)), {"side": 1, "stride": 1}
    yield resize.upsample, (low, extent), {"factor": 4}
    yield upsampling_transposed, (x, extent), {}
    layer = x, normal(19, 35), low, extent, normal(35, 19), *normal(2, 19)
    yield linear.feed_forward, layer, {"slope": 0.01, "epsilon": 1e-5}
    yield feed_forward_gradient, (normal(*x.shape), *layer), {}
    # Rounding makes ties.
    arrays = x, normal(2, 8, 12, 19).round(), normal(4, 4, 19), *normal(2, 19)
    yield pool.tokens, arrays, {"epsilon": 1e-5}
    yield tokens_gradient, ((normal(2, 9, 11, 19), normal(2, 2, 3, 19)), *arrays), {}
    for depth, mask in ((5, None), (37, rng.random((2, 1, 1, 41)) < 0.7)):
        arrays = normal(2, 53, 3, depth), *normal(2, 2, 41, 3, depth), mask
        yield attend.attention, arrays, {}
        yield attention_gradient, (normal(2, 53, 3, depth), *arrays), {}
    for softmax, floor, mutual in ((True, -6, True), (False, 1, True), (True, 0, False)):
        real = rng.random((2, 211)) < 0.8, rng.random((2, 75)) < 0.8
        yield (
            scores.sweep,
            (normal(2, 211, 7), normal(2, 75, 7), *real, np.float32(floor)),
            {"scale": 0.9, "softmax": softmax, "mutual": mutual},
        )
    for unit, first in ((True, -3), (False, 0)):
        maps, cells = normal(2, 2, 12, 16, 13), rng.integers(0, 3, (2, 2, 9, 2))
        arrays = *maps, *np.tile([[12, 16], [12, 12]], (2, 1, 1)), *cells, rng.integers(0, 100, (64, 9))
        settings = {"start": first, "split": 10, "unit": unit}
        yield windows.match_windows, arrays, settings | {"temperature": 1.5}
        yield windows.all_products, arrays[:-1], settings
        yield all_products_gradient, (tuple(normal(2, 2, 9, 64, 100)), *arrays[:-1]), settings
    points = np.tile(8 * np.argwhere(np.ones((7, 5))), (2, 1, 2)).astype(np.float32) + 0.5 * normal(2, 35, 4)
    grid, index = neighbours.match_grid(points, np.ones((2, 35), np.float32), (5, 7))
    maps = np.float32([1, 0, 0, 1]) + 0.05 * normal(2, 35, 4)
    for first in (None, maps):
        yield neighbours.fit_affine, (grid, index, first), {"tolerances": (8, 3)}
    images, sizes = np.cumsum(0.05 * normal(2, 40, 56), axis=1), np.array([[40, 56], [32, 48]])
    for radius in (4, 6):
        arrays = images, images, sizes, sizes, points, maps, patches.patch_window(radius)
        yield patches.align_patches, arrays, {"spacing": 1.0, "steps": 2}
    for size, sigmas in ((None, (1.0,)), (np.array([[44, 76], [24, 40]]), (1.0, 2.5))):
        yield dense_steps.propose, (*normal(2, 3, 2, 22, 38), *normal(2, 5, 2, 11, 19), size), {"sigmas": sigmas}


@jax.jit
def upsampling_transposed(high, extent):
    low = np.zeros((len(high), high.shape[1] // 4, high.shape[2] // 4, high.shape[3]), np.float32)
    return jax.vjp(lambda x: resize.upsample(x, extent, factor=4), low)[1](high)


@jax.jit
def feed_forward_gradient(dy, x, expand, low, extent, *weights):
    def layer(x, expand, low, *weights):
        return linear.feed_forward(x, expand, low, extent, *weights, slope=0.01, epsilon=1e-5)

    return jax.vjp(layer, x, expand, low, *weights)[1](dy)


@jax.jit(static_argnames=("start", "split", "unit"))
def all_products_gradient(dproducts, half0, half1, *places, **settings):
    return jax.vjp(lambda *maps: windows.all_products(*maps, *places, **settings), half0, half1)[1](dproducts)


@jax.jit
def tokens_gradient(dtokens, *arrays):
    return jax.vjp(lambda *x: pool.tokens(*x, epsilon=1e-5), *arrays)[1](dtokens)


@jax.jit
def attention_gradient(dy, q, k, v, mask):
    return jax.vjp(lambda *qkv: attend.attention(*qkv, mask), q, k, v)[1](dy)


def check(operation, arrays, settings):
    assert "eloftr_" in operation.lower(*arrays, **settings).as_text()
    with route.switched_off():
        expected = jax.tree.leaves(operation(*arrays, **settings))
    for ours, plain in zip(jax.tree.leaves(operation(*arrays, **settings)), expected, strict=True):
        assert (ours.shape, ours.dtype) == (plain.shape, plain.dtype)
        np.testing.assert_allclose(ours, plain, atol=1e-4 * np.abs(plain).max())


@needs_kernels
@pytest.mark.parametrize("case", list(cases()), ids=lambda case: case[0].__name__)
def test_the_kernel_is_its_plain_definition(case):
    check(*case)


@needs_kernels
def test_maps_that_differ_in_their_channels_never_reach_the_kernel():
    _, (half0, half1, *rest), settings = next(case for case in cases() if case[0] is windows.match_windows)
    with pytest.raises(InputError, match="channels"):
        windows.match_windows(half0, half1[..., :5], *rest, **settings)


def elsewhere(task, before=(), **env):
    command = [*before, sys.executable, "-m", "tests.ops.test_kernels", task]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | env, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr[-5000:]
    return done.stdout


@needs_kernels
@pytest.mark.slow
def test_the_baseline_build():
    elsewhere("check", ELOFTR_KERNELS="baseline")


@pytest.mark.slow
@needs_kernels
@pytest.mark.skipif(not shutil.which("taskset"), reason="needs taskset")
def test_results_do_not_depend_on_the_number_of_threads():
    one_core = "taskset", "--cpu-list", str(min(os.sched_getaffinity(0)))
    assert elsewhere("digest", one_core, JAX_NUM_CPU_DEVICES="1") == elsewhere("digest", JAX_NUM_CPU_DEVICES="7") != ""


@needs_kernels
@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("g++"), reason="needs GCC on Linux")
@pytest.mark.slow
@pytest.mark.parametrize("lanes", [8, 16])
def test_under_address_sanitizer(tmp_path, lanes):
    """The compiler splits these vectors for any processor, so AVX-512's blocking is tested without AVX-512."""
    flags = "-std=c++17", "-O0", "-shared", "-fPIC", "-fsanitize=address", "-Wno-psabi", f"-DELOFTR_LANES={lanes}"
    source = ROOT / "eloftr_jax/ops/cpu/kernels/library.cc"
    subprocess.run(["g++", *flags, "-isystem", jax.ffi.include_dir(), source, "-o", tmp_path / "k.so"], check=True)
    first = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    elsewhere("check", ELOFTR_KERNELS=str(tmp_path / "k.so"), LD_PRELOAD=" ".join(first), ASAN_OPTIONS="detect_leaks=0")


def test_a_library_that_will_not_load_leaves_xla(monkeypatch):
    def refuse(path):
        raise OSError(path)

    monkeypatch.delenv("ELOFTR_KERNELS", raising=False)
    monkeypatch.setattr(library.ctypes, "CDLL", refuse)
    assert library._load.__wrapped__(None) is None


@pytest.mark.slow
def test_without_kernels_the_demo_finds_the_same(tmp_path):
    with_them, without = (
        finish(start("demo", "-o", tmp_path / "d.png", env=os.environ | env)).split()
        for env in ({}, {"ELOFTR_KERNELS": "off"})
    )
    assert int(without[0]) == pytest.approx(int(with_them[0]), rel=0.005)


@pytest.mark.slow
def test_the_build_succeeds_without_a_compiler(tmp_path):
    command = [sys.executable, "setup.py", "build_ext", "--build-lib", tmp_path, "--build-temp", tmp_path]
    subprocess.run(command, cwd=ROOT, env=os.environ | {"CC": "false", "CXX": "false"}, check=True, capture_output=True)
    assert not list(tmp_path.rglob("*.so"))


if __name__ == "__main__":
    if sys.argv[1] == "check":
        for case in cases():
            check(*case)
    else:
        results = jax.tree.leaves([operation(*arrays, **settings) for operation, arrays, settings in cases()])
        print(hashlib.sha256(b"".join(np.asarray(x).tobytes() for x in results)).hexdigest())
