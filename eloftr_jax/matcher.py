"""The front door: images in, matches out."""

import dataclasses
import math
import os
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from eloftr_jax.errors import InputError, require
from eloftr_jax.heads.seam import Head
from eloftr_jax.inference.devices import aligned
from eloftr_jax.inference.engine import Engine, Job
from eloftr_jax.inference.features import BUDGET, FeatureCache
from eloftr_jax.inference.fitting import Fitted, fit
from eloftr_jax.inference.sky import on_sky
from eloftr_jax.io.files import PathLike
from eloftr_jax.io.images import ImageLike, Reading, snapshot
from eloftr_jax.io.prefetch import map_ahead
from eloftr_jax.matches import MAX_SIZE, Matches
from eloftr_jax.model.config import PRECISIONS, Precision, Variant
from eloftr_jax.model.functional import Weights
from eloftr_jax.search.frames import unframed
from eloftr_jax.search.search import searched
from eloftr_jax.search.tiles import match_tiles
from eloftr_jax.weights.fusion import fuse
from eloftr_jax.weights.load import load_weights, without_stage

# One number for both images, or one for each.
Choice = int | tuple[int | None, int | None] | None
Loaded = tuple[Fitted, Fitted] | InputError


class Matcher:
    """Finds sub-pixel correspondences between two images.

    Args:
        weights: any checkpoint that `load_weights` reads, or `Weights`. None is the bundled model.
        variant: "full" ranks by the dual softmax; "opt" skips it and ranks by the raw score.
        threshold: the least confidence to keep. The default comes with the weights.
        max_size: longer images are shrunk to this for the network. Points come back in the input's pixels.
        max_matches: keep only this many, the most confident.
        precision: of the features. "auto" is "tensorfloat32" on a GPU and "float32" elsewhere; "bfloat16" is fastest.
        preset: settings that a checkpoint needs but does not hold: "matchanything".
        npe: rescale positions as if the long side were this many pixels. 0 turns that off; None asks the weights.
        align: check and sharpen the network's matches against the pixels. None asks the weights.
        polish: False leaves out that stage, if the weights have it. Search then saves its last passes.
        skip_sky: drop matches above the skyline, since clouds drift.
        search: when one pass finds little, look under turns, zooms, tilts and mirrors; and give no matches for a pair
            that seems unrelated. None asks the weights.
        tiles: match images that `max_size` shrinks again, at full resolution.
        batch_size: pairs at once on each device, in `match_many` and for tiles.
        band, page: which to take of a file that has several, from 0: one number, or one for each image.
        exif: turn photos upright, as a viewer shows them.
        cache_bytes: the memory in which `match_many` keeps images' features for later pairs.
        head: turns descriptors into matches. None is the weights' own.
        devices: those to run on. None is all of this host's, or the one that `jax.default_device` names.
    """

    def __init__(
        self,
        weights: PathLike | Weights | None = None,
        *,
        variant: Variant = "full",
        threshold: float | None = None,
        max_size: int = MAX_SIZE,
        max_matches: int | None = None,
        precision: Precision = "auto",
        preset: str | None = None,
        npe: int | None = None,
        align: bool | None = None,
        polish: bool = True,
        skip_sky: bool | None = None,
        search: bool | None = None,
        tiles: bool = False,
        batch_size: int = 1,
        band: Choice = None,
        page: Choice = None,
        exif: bool = True,
        cache_bytes: int = BUDGET,
        head: Head | None = None,
        devices: Sequence[jax.Device] | None = None,
    ) -> None:
        rules = {
            f"precision must be one of {', '.join(PRECISIONS)}, not {precision!r}": precision in PRECISIONS,
            "devices must be of one kind": devices is None or len({device.platform for device in devices}) == 1,
            "batch_size must be positive": batch_size > 0,
            "threshold must be a number": threshold is None or not math.isnan(threshold),
            "max_size must be at least 64": max_size >= 64,
            "max_matches, npe and cache_bytes cannot be negative": min(max_matches or 0, npe or 0, cache_bytes) >= 0,
            "a preset applies when a checkpoint is read": preset is None or not isinstance(weights, Weights),
        }
        require("", rules)
        weights = fuse(weights) if isinstance(weights, Weights) else load_weights(weights, preset=preset)
        weights = weights if polish else without_stage(weights, "polish")
        variant = weights.config.effective(variant)
        changes: dict[str, Any] = {} if npe is None else {"position_size": npe or None}
        changes |= {} if align is None else {"align": align}
        config = dataclasses.replace(weights.config, **changes)
        self.threshold = config.default_threshold(variant) if threshold is None else float(threshold)
        if in_config := variant == "full" and not config.mutual:
            config = config.with_threshold(variant, self.threshold)
        self.weights = Weights(config, jax.tree.map(aligned, weights.variables))
        self.variant, self.precision, self.max_size, self.max_matches = variant, precision, int(max_size), max_matches
        self.search, self.tiles, self._cache_bytes = config.search if search is None else search, tiles, cache_bytes
        bands, pages = (x if isinstance(x, Sequence) else (x, x) for x in (band, page))
        self.readings = Reading(exif, bands[0], pages[0]), Reading(exif, bands[-1], pages[-1])
        # A head that is named takes its own default.
        least = None if in_config or (head and threshold is None) else self.threshold
        self.engine = Engine(self.weights, variant, least, precision, batch_size, devices, head)
        self.skip_sky = bool(skip_sky)
        # How many matches it has dropped so far, and of how many.
        self.on_sky = np.zeros(2, int)

    @property
    def settings(self) -> list[Any]:
        """All that the matches depend on, besides the engine and the images."""
        return [self.max_size, self.max_matches, self.search, self.tiles, self.skip_sky, self.readings]

    def match(
        self, image0: ImageLike, image1: ImageLike, mask0: ImageLike | None = None, mask1: ImageLike | None = None
    ) -> Matches:
        """Images are paths, PIL images or arrays (RGB if coloured). Masks have their size; nonzero means use."""
        fitted = self._fit((image0, image1, mask0, mask1))
        job: Job[Loaded] = Job((fitted[0].pixels, fitted[1].pixels), fitted)
        return self._finish(*fitted, next(self._found([job], self._cache_bytes if self.search else 0))[1])

    def match_many(
        self,
        pairs: Iterable[Sequence[ImageLike]],
        *,
        on_error: Callable[[int, InputError], None] | None = None,
    ) -> Iterator[Matches]:
        """`match` for each (image0, image1) or (image0, image1, mask0, mask1), in order.

        Pairs are loaded ahead and matched in batches on all local devices, and features are reused. With `on_error`, a
        pair that cannot be read is reported to it by index and yields no matches, instead of raising.
        """
        # A list says which images will come up again. For a stream, the cache has to learn that.
        uses = Counter(_identity(x) for p in pairs for x in _checked(p)[:2]) if isinstance(pairs, Sequence) else None

        def announce(pair: Sequence[ImageLike]) -> tuple[Sequence[ImageLike], Any]:
            returns = []
            for key in map(_identity, _checked(pair)[:2]):
                if uses is not None:
                    uses[key] -= 1
                returns.append(None if uses is None else uses[key] > 0)
            # By the time that a pair is read, a video loop may have reused its buffer or closed its file.
            return [snapshot(image) for image in pair], tuple(returns)

        def load(item: tuple[Sequence[ImageLike], Any]) -> Job[Loaded]:
            try:
                fitted = self._fit(item[0])
            except InputError as error:
                return Job(None, error)
            return Job((fitted[0].pixels, fitted[1].pixels), fitted, returns=item[1])

        jobs = map_ahead(load, map(announce, pairs), ahead=self.engine.capacity + 1)
        for index, (loaded, found) in enumerate(self._found(jobs, self._cache_bytes)):
            if not isinstance(loaded, InputError):
                found = self._finish(*loaded, found)
            elif on_error is None:
                raise loaded
            else:
                on_error(index, loaded)
            yield found

    def _fit(self, pair: Sequence[ImageLike]) -> tuple[Fitted, Fitted]:
        images, masks = pair[:2], (*pair[2:], None, None)
        fitted0, fitted1 = (fit(images[i], masks[i], i, self.max_size, self.readings[i]) for i in (0, 1))
        return unframed(fitted0, fitted1) if self.search else (fitted0, fitted1)

    def _found(self, jobs: Iterable[Job[Loaded]], cache_bytes: int) -> Iterator[tuple[Loaded, Matches]]:
        """In the fitted pixels."""
        first = self.engine.match(jobs, cache := FeatureCache(cache_bytes))
        started = ((x, (None if isinstance(x, InputError) else x, found)) for x, found in first)
        return searched(self.engine, started, cache) if self.search else first

    def _finish(self, fitted0: Fitted, fitted1: Fitted, found: Matches) -> Matches:
        found = found.moved(fitted0.to_input, fitted1.to_input)
        pixel0, pixel1 = (float(max(*np.diag(fitted.to_input))) for fitted in (fitted0, fitted1))
        if self.tiles and len(found) and max(pixel0, pixel1) > 1.05:
            found = match_tiles(self.engine, fitted0.detail()[0], fitted1.detail()[0], found, max(pixel0, pixel1))
            pixel0 = pixel1 = 1.0
        if fitted0.mask is not None or fitted1.mask is not None:
            found = found[fitted0.allows(found.keypoints0) & fitted1.allows(found.keypoints1)]
        if self.skip_sky:
            shrunk = found.moved(np.linalg.inv(fitted0.to_input), np.linalg.inv(fitted1.to_input))
            dropped = on_sky(shrunk, fitted0.pixels, fitted1.pixels)
            found, self.on_sky = found[~dropped], self.on_sky + np.array([dropped.sum(), len(found)])
        found = found if self.max_matches is None else found.best(self.max_matches)
        return dataclasses.replace(found, pixel=(pixel0, pixel1))


def _identity(image: ImageLike) -> Hashable:
    return os.fspath(image) if isinstance(image, str | os.PathLike) else id(image)


def _checked(pair: Sequence[ImageLike]) -> Sequence[ImageLike]:
    if isinstance(pair, str | os.PathLike) or not 2 <= len(pair) <= 4:
        raise InputError("each pair must be (image0, image1) or (image0, image1, mask0, mask1)")
    return pair
