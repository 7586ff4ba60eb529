"""Refinement's windows, cut straight from the half-resolution maps.

Upsampling is linear, so it is the windows' products that are upsampled: there are five times fewer before than after.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from eloftr_jax.errors import require
from eloftr_jax.ops import target
from eloftr_jax.ops.cpu import calls
from eloftr_jax.ops.cpu.reverse import tangent
from eloftr_jax.ops.cpu.route import routed
from eloftr_jax.ops.gpu import mosaic, online
from eloftr_jax.ops.padding import CELL
from eloftr_jax.ops.precision import compare, mix, rescale, widen
from eloftr_jax.ops.scores import apart, log_sum_exp, max_and_index

# Image 1's window has one more pixel on every side.
WIDE = CELL + 2
_INNER = np.pad(np.ones((CELL, CELL), bool), 1).ravel()

Products = Float[Array, "b m 64 100"]
Picks = tuple[Int[Array, "b m"], Int[Array, "b m"], Float[Array, "b m 9"], Float[Array, "b m"]]


class Window(NamedTuple):
    """The features of its pixels, in row-major order, are `gain` times `matrix` times `samples`."""

    samples: Float[Array, "b m s c"]
    matrix: Float[np.ndarray, "pixels s"]
    gain: Float[Array, "b m pixels"]

    def part(self, start: int, stop: int, unit: bool) -> "Window":
        """Zeroes the other channels, since a slice would be a copy. With `unit`, each pixel has a mean square of 1."""
        channel = jnp.arange(self.samples.shape[-1])
        samples = jnp.where((channel >= start) & (channel < stop), self.samples, 0)
        if not unit:
            return self._replace(samples=samples)
        squares = jnp.square(widen(mix("bmsc,ts->bmtc", samples, jnp.asarray(self.matrix)))).sum(axis=-1)
        return Window(samples, self.matrix, self.gain * jax.lax.rsqrt(squares / (stop - start) + 1e-8))


def cut_windows(
    half: Float[Array, "b h w c"],
    extent: Int[Array, "b 2"],
    cells: Int[Array, "b m 2"],
    start: int,
    side: int,
    least: int = 0,
) -> Window:
    """Indices 8 * cell + start, and `side` - 1 more, of `half` upsampled twice; zeros outside the image.

    `cells` holds (row, column). Samples that count for nothing are added, up to `least`.
    """
    # With the samples clamped at the image's edge, one matrix upsamples every window.
    source, pixel = np.arange((start - 1) // 2, (start + side) // 2 + 1), start + np.arange(side)
    weights = np.maximum(1 - np.abs((pixel[:, None] + 0.5) / 2 - 0.5 - source), 0).astype(np.float32)

    def grid(steps: np.ndarray, pitch: int) -> list[Int[Array, "b m n"]]:
        return [
            pitch * cells[..., axis, None] + part.ravel()
            for axis, part in enumerate(np.meshgrid(steps, steps, indexing="ij"))
        ]

    (rows, columns), (y, x), (height, width) = grid(source, 4), grid(pixel, 8), extent.T[..., None, None]
    line = half.shape[1] * jnp.arange(len(half))[:, None, None] + jnp.clip(rows, 0, height - 1)
    index = line * half.shape[2] + jnp.clip(columns, 0, width - 1)
    spare = max(least - len(source) ** 2, 0)
    index = jnp.pad(index, ((0, 0), (0, 0), (0, spare))) if spare else index
    samples = half.reshape(-1, half.shape[-1]).at[index].get(mode="promise_in_bounds")
    real = (y >= 0) & (y < 2 * height) & (x >= 0) & (x < 2 * width)
    return Window(samples, np.pad(np.kron(weights, weights), ((0, 0), (0, spare))), widen(real.astype(half.dtype)))


def products(window0: Window, window1: Window, number: int = 0) -> Products:
    """See `apart` for `number`."""
    dtype, coarse = window0.samples.dtype, _coarse_products(window0, window1)
    rows = rescale("bmxy,ix->bmiy", coarse, window0.matrix, dtype) * window0.gain[..., None]
    return (
        rescale("bmiy,jy->bmij", rows, window1.matrix * apart(number), dtype)
        * (window1.gain / apart(number))[..., None, :]
    )


def _coarse_products(window0: Window, window1: Window) -> Float[Array, "b m s0 s1"]:
    return compare("bmxc,bmyc->bmxy", window0.samples, window1.samples)


def _products_of(pixel: Int[Array, "b m"], own: Window, other: Window, coarse: Array) -> Float[Array, "b m pixels"]:
    """One pixel's, with all of the other window. It is picked by a mask, since accelerators gather values slowly."""
    chosen, dtype = jnp.where(pixel[..., None] == jnp.arange(len(own.matrix)), own.gain, 0), own.samples.dtype
    row = (rescale("bmi,ix->bmx", chosen, own.matrix, dtype)[..., None] * coarse).sum(axis=2)
    return rescale("bmy,jy->bmj", row, other.matrix, dtype) * other.gain


def _all_products_jvp(operation: Any, primals: Any, tangents: Any, **settings: Any) -> Any:
    plain, gradient = (partial(f, **settings) for f in (operation.plain, calls.window_products_gradient))
    return operation(*primals, **settings), tangent(plain, gradient, primals, tangents)


@routed(calls.window_products, _all_products_jvp)
def all_products(
    half0: Float[Array, "b h0 w0 c"],
    half1: Float[Array, "b h1 w1 c"],
    extent0: Int[Array, "b 2"],
    extent1: Int[Array, "b 2"],
    cells0: Int[Array, "b m 2"],
    cells1: Int[Array, "b m 2"],
    *,
    start: int,
    split: int,
    unit: bool,
) -> tuple[Products, Products]:
    """Between every pixel of window 0 and of window 1: in the channels before `split`, and in the others."""
    windows = cut_windows(half0, extent0, cells0, start, CELL), cut_windows(half1, extent1, cells1, start - 1, WIDE)

    def among(first: int, stop: int) -> Products:
        part0, part1 = (window.part(first, stop, unit) for window in windows)
        return products(part0, part1)

    return among(0, split), among(split, half0.shape[-1])


def log_dual_softmax(s: Products) -> Products:
    return 2 * s - log_sum_exp(s, axis=3)[..., None] - log_sum_exp(s, axis=2)[..., None, :]


def _picks_outline(half0: Array, half1: Array, extent0: Array, extent1: Array, *indices: Array) -> Picks:
    cells0, cells1, neighbours = indices
    alike = len({len(x) for x in (half0, half1, extent0, extent1, cells0)}) == 1 and cells0.shape == cells1.shape
    require(
        "refinement", {"both images need as many pairs, channels and cells": alike and half0.shape[3] == half1.shape[3]}
    )
    pixel = jnp.zeros(cells0.shape[:2], jnp.int32)
    return pixel, pixel, jnp.zeros((*pixel.shape, neighbours.shape[1]), half0.dtype), pixel.astype(half0.dtype)


@routed(calls.match_windows, outline=_picks_outline)
def match_windows(
    half0: Float[Array, "b h0 w0 c"],
    half1: Float[Array, "b h1 w1 c"],
    extent0: Int[Array, "b 2"],
    extent1: Int[Array, "b 2"],
    cells0: Int[Array, "b m 2"],
    cells1: Int[Array, "b m 2"],
    neighbours: Int[Array, "64 9"],
    *,
    start: int,
    split: int,
    unit: bool,
    temperature: float,
) -> Picks:
    """The most confident pair of pixels by the channels before `split`, within the inner 8x8 of window 1.

    Also pixel 0's products, in the other channels, with the pixels of window 1 that `neighbours` lists for pixel 1; and
    the log of the pair's dual softmax, without a derivative.
    """

    def cut(half0: Array, half1: Array, least: int = 0) -> tuple[Window, Window]:
        window0 = cut_windows(half0, extent0, cells0, start, CELL, least)
        return window0, cut_windows(half1, extent1, cells1, start - 1, WIDE, least)

    fused = mosaic.suits(half0)
    on_gpu = target.platform() == "gpu"
    windows = cut(half0, half1, least=64 * fused)
    first0, first1 = (window.part(0, split, unit) for window in windows)

    def picks(find: Callable[..., Any], *arrays: Array) -> Any:
        return find(
            Window(arrays[0], first0.matrix, arrays[1]), Window(arrays[2], first1.matrix, arrays[3]), temperature
        )

    plain = partial(picks, _best_pair_in_few_passes if on_gpu else _best_pair)
    arrays = (first0.samples, first0.gain, first1.samples, first1.gain)
    pixel0, wide1, peak = (
        mosaic.unless_mapped(partial(picks, _best_pair_fused), plain, *arrays) if fused else plain(*arrays)
    )
    pixel1 = (wide1 // WIDE - 1) * CELL + wide1 % WIDE - 1

    if on_gpu:  # Its gathers are quick, so it cuts the few channels again.
        last0, last1 = (w.part(0, half0.shape[-1] - split, unit) for w in cut(half0[..., split:], half1[..., split:]))
        own = (jnp.asarray(last0.matrix)[pixel0][..., None] * widen(last0.samples)).sum(axis=2)
        own *= jnp.take_along_axis(last0.gain, pixel0[..., None], axis=2)
        around, coarse = neighbours[pixel1], (widen(last1.samples) * own[:, :, None]).sum(axis=3)
        row = (jnp.asarray(last1.matrix)[around] * coarse[:, :, None]).sum(axis=3)
        return pixel0, pixel1, row * jnp.take_along_axis(last1.gain, around, axis=2), peak
    last0, last1 = (window.part(split, half0.shape[-1], unit) for window in windows)
    row = _products_of(pixel0, last0, last1, _coarse_products(last0, last1))
    around = neighbours[pixel1][..., None] == jnp.arange(WIDE**2)
    return pixel0, pixel1, jnp.where(around, row[:, :, None], 0).sum(axis=-1), peak


def _best_pair(window0: Window, window1: Window, temperature: float) -> tuple[Array, Array, Array]:
    """Its pixel in each window, and the log of its dual softmax."""
    s = [jax.lax.stop_gradient(products(window0, window1, number)) / temperature for number in range(5)]
    norm0, norm1 = log_sum_exp(s[0], 3, again=s[1]), log_sum_exp(s[2], 2, again=s[3])
    # The winner's pixel in window 1 first, and then its partner, so that no pass has to carry indices.
    peak, wide1 = max_and_index(jnp.where(_INNER, (2 * s[4] - norm0[..., None]).max(axis=2) - norm1, -1e30), 2)
    column = jax.lax.stop_gradient(_products_of(wide1, window1, window0, _coarse_products(window0, window1).mT))
    return max_and_index(2 * column / temperature - norm0, 2)[1], wide1, peak


def _best_pair_in_few_passes(window0: Window, window1: Window, temperature: float) -> tuple[Array, Array, Array]:
    """`_best_pair` for a GPU, which stores the products and pays for every reading."""
    # Both gains come last, so that the reductions apply them as they read.
    s = products(window0._replace(gain=np.ones(1, np.float32)), window1) * window0.gain[..., None]  # type: ignore[arg-type]
    s = jax.lax.stop_gradient(s) / temperature
    peaks, partners = online.best(2 * s - online.log_sum_exp(s, 3)[..., None], 2)
    peak, wide1 = online.best(jnp.where(_INNER, peaks - online.log_sum_exp(s, 2), -1e30), 2)
    return jnp.take_along_axis(partners, wide1[..., None], axis=2)[..., 0], wide1, peak


def _best_pair_fused(window0: Window, window1: Window, temperature: float) -> tuple[Array, Array, Array]:
    from eloftr_jax.ops.gpu.pixels import best_partners

    arrays = (window0.samples, window1.samples), (window0.gain / temperature, window1.gain)
    samples, gains = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), arrays)
    found = best_partners(samples, (window0.matrix, window1.matrix), gains, _INNER)
    peaks, partners = (x.reshape(window0.gain.shape) for x in found)
    peak, pixel1 = online.best(peaks, 2)
    pixel0 = jnp.take_along_axis(partners, pixel1[..., None], axis=2)[..., 0].astype(jnp.int32)
    return pixel0, (pixel1 // CELL + 1) * WIDE + pixel1 % CELL + 1, peak
