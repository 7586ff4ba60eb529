import os
import socket
import subprocess
import sys
from pathlib import Path

import cv2
import jax
import numpy as np
import pytest
import skimage.data
from hypothesis import strategies as st

from eloftr_jax import ModelConfig
from eloftr_jax.data.truth import warp
from eloftr_jax.ops.windows import cut_windows

_warp = jax.jit(warp)
_MOTORCYCLE = skimage.data.stereo_motorcycle()[0]

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the real data sets are not beside the checkout")

TINY = ModelConfig(widths=(8, 8, 16, 32), blocks=(1, 1, 1, 2), layers=1, heads=2, fine_widths=(16, 16, 16), border=1)
# Tests keep to this (width, height) where they can, since each new shape is a compilation.
SIZE = (320, 256)
SHIFT = np.array([-13, 7])


def photo(size=SIZE, left=0, top=0):
    """An RGB crop of a photo that the bundled weights never trained on."""
    return np.array(_MOTORCYCLE[100 + top :, 200 + left :][: size[1], : size[0]])


def grey_pair(size=SIZE):
    """Image 0's point p is image 1's p + SHIFT."""
    return tuple(cv2.cvtColor(x, cv2.COLOR_RGB2GRAY) for x in (photo(size), photo(size, *-SHIFT)))


def errors(found, shift=SHIFT):
    return np.linalg.norm(found.keypoints1 - found.keypoints0 - shift, axis=1)


def assert_same(a, b):
    for name in ("keypoints0", "keypoints1", "confidence"):
        np.testing.assert_array_equal(getattr(a, name), getattr(b, name))


def as_shipped():
    """The environment without the suite's compiler flags."""
    return {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}


def start(*words, program=("-m", "eloftr_jax"), **options):
    command = [sys.executable, *program, *map(str, words)]
    return subprocess.Popen(
        command, **{"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "cwd": ROOT} | options
    )


def finish(process, status=0):
    try:
        printed = process.communicate(timeout=600)[0]
    finally:
        process.kill()
    assert process.returncode == status, printed
    return printed


def start_hosts(*words, env, homes=None, log=None, **more):
    """The same command as two processes on loopback. Each may run in a folder of its own, and print to a file."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = []
    for host in (0, 1):
        options = {"stdout": (log / f"{host}.log").open("w")} if log else {}
        if homes:
            (homes / str(host)).mkdir()
            options["cwd"] = homes / str(host)
        processes.append(
            start(*words, "--coordinator", address, "--hosts", 2, "--host", host, env=env, **options, **more)
        )
    return processes


@st.composite
def damaged(draw, data, within=None):
    """`data` cut short, or with a few of its first `within` bytes changed."""
    if draw(st.integers(0, 4)) == 0:
        return data[: draw(st.integers(0, len(data) - 1))]
    changed = bytearray(data)
    for _ in range(draw(st.integers(1, 4))):
        changed[draw(st.integers(0, min(within or len(data), len(data)) - 1))] = draw(st.integers(0, 255))
    return bytes(changed)


def photometric_error(pair, nudge=(0, 0)):
    """The mean difference in grey between image 0's pixels and where the truth, plus `nudge`, puts them in image 1."""
    grid = np.moveaxis(np.mgrid[: pair.view0.image.shape[0], : pair.view0.image.shape[1]][::-1], 0, -1).astype(
        np.float32
    )
    moved = _warp(pair, grid)
    there = cv2.remap(pair.view1.image, np.asarray(moved.points) + np.float32(nudge), None, cv2.INTER_LINEAR)
    return np.abs(there.astype(float) - pair.view0.image)[np.asarray(moved.visible)].mean()


def window_features(config, d0, d1, cell0, cell1):
    """The 8x8 and 10x10 windows of the first pair, which the model itself never forms."""

    def features(d, cell, start, side):
        place = np.stack(np.divmod(cell, d.coarse.shape[2]), axis=-1)
        window = jax.jit(cut_windows, static_argnums=(3, 4))(d.fine, np.array([d.fine.shape[1:3]]), place, start, side)
        samples, matrix, gain = (np.asarray(x, float) for x in window)
        return gain[0, :, :, None] * (matrix @ samples[0])

    return features(d0, cell0, -config.window_shift, 8), features(d1, cell1, -config.window_shift - 1, 10)
