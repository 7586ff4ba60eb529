import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eloftr_jax.ops.resize import upsample
from eloftr_jax.ops.windows import cut_windows

MAP = np.random.default_rng(0).standard_normal((1, 12, 16, 3), np.float32)


def plain_upsample(x, factor):
    for axis in (0, 1):
        n = x.shape[axis]
        where = (np.arange(n * factor) + 0.5) / factor - 0.5
        x = np.apply_along_axis(lambda line, where=where, n=n: np.interp(where, np.arange(n), line), axis, x)
    return x


@pytest.mark.parametrize("factor", [2, 4])
@given(rows=st.integers(1, 12), columns=st.integers(1, 16))
def test_upsampling_clamps_at_the_image_and_zeroes_the_padding(factor, rows, columns):
    expected = np.zeros((12 * factor, 16 * factor, 3))
    expected[: rows * factor, : columns * factor] = plain_upsample(MAP[0, :rows, :columns], factor)
    np.testing.assert_allclose(upsample(MAP, np.array([[rows, columns]]), factor=factor)[0], expected, atol=1e-5)


@pytest.mark.parametrize(("start", "side"), [(0, 8), (-1, 10), (-3, 8), (-4, 10)])
def test_windows_are_crops_of_the_upsampled_map(start, side):
    full = np.pad(plain_upsample(MAP[0, :8, :12], 2), ((8, 8), (8, 8), (0, 0)))
    cells = np.argwhere(np.ones((2, 3)))
    expected = [full[8 + 8 * r + start :, 8 + 8 * c + start :][:side, :side].reshape(-1, 3) for r, c in cells]
    samples, matrix, gain = cut_windows(jax.numpy.asarray(MAP), np.array([[8, 12]]), cells[None], start, side)
    np.testing.assert_allclose(gain[0, ..., None] * (matrix @ samples[0]), expected, atol=1e-5)
