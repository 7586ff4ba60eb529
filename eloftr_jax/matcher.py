"""The front door: images in, matches out."""

import dataclasses
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from eloftr_jax.errors import InputError, require
from eloftr_jax.inference.fitting import Fitted, fit
from eloftr_jax.inference.runner import FeatureCache, Runner
from eloftr_jax.inference.search import search
from eloftr_jax.io.files import PathLike
from eloftr_jax.io.images import ImageLike, snapshot
from eloftr_jax.io.prefetch import map_ahead
from eloftr_jax.matches import Matches, no_matches
from eloftr_jax.model.config import Precision, Variant
from eloftr_jax.model.functional import Weights
from eloftr_jax.weights.fusion import fuse
from eloftr_jax.weights.load import load_weights


class Matcher:
    """Finds sub-pixel correspondences between two images.

    Args:
        weights: any checkpoint that `load_weights` reads, or `Weights`. None is the bundled model.
        variant: "full" ranks by the dual softmax; "opt" skips it and ranks by the raw score.
        threshold: the least confidence to keep. The default comes with the weights.
        max_size: longer images are shrunk to this for the network. Points come back in the input's pixels.
        max_matches: keep only this many, the most confident.
        precision: "bfloat16" is for speed on accelerators. Scores and coordinates stay float32.
        preset: settings that a checkpoint needs but does not hold: "matchanything".
        npe: rescale positions as if the long side were this many pixels. 0 turns that off; None asks the weights.
        align: check and polish the network's matches against the pixels. None asks the weights.
        search: also try quarter turns and halved images, and keep the best. Up to 12 times the work.
        exif: turn photos upright, as a viewer shows them.
        cache_bytes: the memory in which `match_many` keeps images' features for later pairs.
    """

    def __init__(
        self,
        weights: PathLike | Weights | None = None,
        *,
        variant: Variant = "full",
        threshold: float | None = None,
        max_size: int = 1152,
        max_matches: int | None = None,
        precision: Precision = "float32",
        preset: str | None = None,
        npe: int | None = None,
        align: bool | None = None,
        search: bool = False,
        exif: bool = True,
        cache_bytes: int = 2**31,
    ) -> None:
        rules = {
            f'precision must be "float32" or "bfloat16", not {precision!r}': precision in ("float32", "bfloat16"),
            "threshold must be a number": threshold is None or not math.isnan(threshold),
            "max_size must be at least 64": max_size >= 64,
            "max_matches, npe and cache_bytes cannot be negative": min(max_matches or 0, npe or 0, cache_bytes) >= 0,
            "a preset applies when a checkpoint is read": preset is None or not isinstance(weights, Weights),
        }
        require("", rules)
        weights = fuse(weights) if isinstance(weights, Weights) else load_weights(weights, preset=preset)
        variant = weights.config.effective(variant)
        changes: dict[str, Any] = {} if npe is None else {"position_size": npe or None}
        config = dataclasses.replace(weights.config, **changes, align=weights.config.align if align is None else align)
        self.threshold = config.default_threshold(variant) if threshold is None else float(threshold)
        if in_config := variant == "full" and not config.mutual:
            config = config.with_threshold(variant, self.threshold)
        self.weights = Weights(config, weights.variables)
        self.variant, self.precision, self.max_size, self.max_matches = variant, precision, int(max_size), max_matches
        self._search, self._exif, self._cache_bytes = search, exif, cache_bytes
        self._runner = Runner(self.weights, variant, None if in_config else self.threshold, precision)

    def match(
        self, image0: ImageLike, image1: ImageLike, mask0: ImageLike | None = None, mask1: ImageLike | None = None
    ) -> Matches:
        """Images are paths, PIL images or arrays (RGB if coloured). Masks have their size; nonzero means use."""
        cache = FeatureCache(self._cache_bytes if self._search else 0)
        return self._match(*self._fit((image0, image1, mask0, mask1)), cache)

    def match_many(
        self,
        pairs: Iterable[Sequence[ImageLike]],
        *,
        on_error: Callable[[int, InputError], None] | None = None,
    ) -> Iterator[Matches]:
        """`match` for each (image0, image1) or (image0, image1, mask0, mask1), in order.

        Loading runs ahead, and an image that comes up again is not encoded again. With `on_error`, a pair
        that cannot be read is reported to it by index and yields no matches, instead of raising.
        """

        def try_fit(pair: Sequence[ImageLike]) -> tuple[Fitted, Fitted] | InputError:
            try:
                return self._fit(pair)
            except InputError as error:
                return error

        cache = FeatureCache(self._cache_bytes)
        for index, fitted in enumerate(map_ahead(try_fit, map(_snapshot, pairs), ahead=2)):
            if not isinstance(fitted, InputError):
                yield self._match(*fitted, cache)
            elif on_error is None:
                raise fitted
            else:
                on_error(index, fitted)
                yield no_matches()

    def _fit(self, pair: Sequence[ImageLike]) -> tuple[Fitted, Fitted]:
        image0, image1, mask0, mask1 = (*pair, None, None)[:4]
        return fit(image0, mask0, 0, self.max_size, self._exif), fit(image1, mask1, 1, self.max_size, self._exif)

    def _match(self, fitted0: Fitted, fitted1: Fitted, cache: FeatureCache) -> Matches:
        # In two blank images, cells would match by their distance from the border alone.
        if min(np.ptp(fitted0.pixels), np.ptp(fitted1.pixels)) < 1e-5:
            return no_matches()
        run = partial(self._runner.match, cache=cache)
        found = search(run, fitted0.pixels, fitted1.pixels) if self._search else run(fitted0.pixels, fitted1.pixels)
        found = found.moved(fitted0.to_input, fitted1.to_input)
        return found[fitted0.allows(found.keypoints0) & fitted1.allows(found.keypoints1)].best(self.max_matches)


def _snapshot(pair: Sequence[ImageLike]) -> Sequence[ImageLike]:
    """Pairs are read ahead, by which time a video loop may have reused its buffer or closed its file."""
    if isinstance(pair, str | os.PathLike) or not 2 <= len(pair) <= 4:
        raise InputError("each pair must be (image0, image1) or (image0, image1, mask0, mask1)")
    return [snapshot(image) for image in pair]
