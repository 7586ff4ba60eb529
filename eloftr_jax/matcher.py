"""The front door: images in, matches out."""

import dataclasses
import math
import os
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import jax

from eloftr_jax.errors import InputError, require
from eloftr_jax.inference.engine import Engine, Job
from eloftr_jax.inference.features import BUDGET, FeatureCache
from eloftr_jax.inference.fitting import Fitted, fit
from eloftr_jax.io.files import PathLike
from eloftr_jax.io.images import ImageLike, Reading, snapshot
from eloftr_jax.io.prefetch import map_ahead
from eloftr_jax.loading import load_weights, with_stages
from eloftr_jax.matches import MAX_SIZE, Matches
from eloftr_jax.model.config import PRECISIONS, Precision, Variant
from eloftr_jax.model.head import Head
from eloftr_jax.model.weights import Weights
from eloftr_jax.projects.bundled.pipeline import Searching
from eloftr_jax.runtime.devices import on_boundary
from eloftr_jax.weights.fusion import fuse

F = TypeVar("F", bound=Callable[..., None])
# One number for both images, or one for each.
Choice = int | tuple[int | None, int | None] | None


def _noting_options(init: F) -> F:
    @wraps(init)
    def noting(self: "Matcher", *args: Any, **options: Any) -> None:
        self.options = {name: x for name, x in options.items() if x is not None and name not in ("weights", "preset")}
        init(self, *args, **options)

    return cast(F, noting)


class Matcher:
    """Finds sub-pixel correspondences between two images.

    Args:
        weights: any checkpoint that `load_weights` reads, or `Weights`. None is the bundled model.
        variant: "full" ranks by the dual softmax; "opt" skips it and ranks by the raw score.
        threshold: the least confidence to keep. The default comes with the weights.
        max_size: longer images are shrunk to this for the network. Points come back in the input's pixels.
        max_matches: keep only this many, the most confident.
        precision: of the features. "auto" is "tensorfloat32" on a GPU and "float32" elsewhere; "bfloat16" is fastest.
        preset: settings that a checkpoint needs but does not hold, such as "matchanything".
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

    It can be pickled, and starts no device before its first match.
    """

    # The keywords that it was given. An evaluation's protocol decides the others.
    options: dict[str, Any]

    @_noting_options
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
        # As they were before any option, and on a boundary at which a CPU uses them without a copy.
        self.source = Weights(weights.config, jax.tree.map(on_boundary, weights.variables))
        weights = with_stages(self.source, align, polish=polish)
        variant = weights.config.effective(variant)
        config = weights.config if npe is None else dataclasses.replace(weights.config, position_size=npe or None)
        self.threshold = config.default_threshold(variant) if threshold is None else float(threshold)
        if in_config := variant == "full" and not config.mutual:
            config = config.with_threshold(variant, self.threshold)
        self.weights = Weights(config, weights.variables)
        self.variant, self.precision, self.max_size, self.max_matches = variant, precision, int(max_size), max_matches
        self.search, self.tiles, self._cache_bytes = config.search if search is None else search, tiles, cache_bytes
        bands, pages = (x if isinstance(x, Sequence) else (x, x) for x in (band, page))
        self.readings = tuple(Reading(exif, bands[i], pages[i], config.channels) for i in (0, -1))
        # A head that is named takes its own default.
        least = None if in_config or ((head or config.head) and threshold is None) else self.threshold
        self._engine_settings = variant, least, precision, batch_size, devices, head
        self.skip_sky = bool(skip_sky)

    def __reduce__(self) -> tuple[Any, ...]:
        """A device cannot be pickled, but its platform and number can."""
        places = [(device.platform, device.id) for device in self.options.get("devices", ())]
        return _unpickled, (type(self), self.source, self.options | {"devices": None}, places)

    @cached_property
    def pipeline(self) -> Searching:
        engine = Engine(self.weights, *self._engine_settings)
        return Searching(engine, self.tiles, self.max_matches, self.search, self.skip_sky)

    @property
    def engine(self) -> Engine:
        return self.pipeline.engine

    @property
    def settings(self) -> list[Any]:
        """All that the matches depend on, besides the engine and the images."""
        return [self.max_size, self.pipeline.settings, self.readings]

    def match(
        self, image0: ImageLike, image1: ImageLike, mask0: ImageLike | None = None, mask1: ImageLike | None = None
    ) -> Matches:
        """Images are paths, PIL images or arrays (RGB if coloured). Masks have their size; nonzero means use."""
        fitted = self._fit((image0, image1, mask0, mask1))
        job: Job[Any] = Job((fitted[0].pixels, fitted[1].pixels), (None, fitted))
        cache = FeatureCache(self._cache_bytes if self.search else 0)
        return self.pipeline.finish(*fitted, next(self.pipeline.found([job], cache))[1])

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

        def load(item: tuple[Sequence[ImageLike], Any]) -> Job[Any]:
            try:
                fitted = self._fit(item[0])
            except InputError as error:
                return Job(None, (error, None))
            return Job((fitted[0].pixels, fitted[1].pixels), (None, fitted), returns=item[1])

        jobs = map_ahead(load, map(announce, pairs), ahead=self.engine.capacity + 1)
        for index, ((error, fitted), found) in enumerate(self.pipeline.found(jobs, FeatureCache(self._cache_bytes))):
            if fitted:
                found = self.pipeline.finish(*fitted, found)
            elif on_error is None:
                raise error
            else:
                on_error(index, error)
            yield found

    def _fit(self, pair: Sequence[ImageLike]) -> tuple[Fitted, Fitted]:
        images, masks = pair[:2], (*pair[2:], None, None)
        fitted0, fitted1 = (fit(images[i], masks[i], i, self.max_size, self.readings[i]) for i in (0, 1))
        return self.pipeline.prepared(fitted0, fitted1)


def _unpickled(
    kind: type[Matcher], weights: Weights, options: dict[str, Any], places: list[tuple[str, int]]
) -> Matcher:
    devices = [x for platform, number in places for x in jax.local_devices(backend=platform) if x.id == number]
    return kind(weights, **options | {"devices": devices or None})


def _identity(image: ImageLike) -> Hashable:
    return os.fspath(image) if isinstance(image, str | os.PathLike) else id(image)


def _checked(pair: Sequence[ImageLike]) -> Sequence[ImageLike]:
    if isinstance(pair, str | os.PathLike) or not 2 <= len(pair) <= 4:
        raise InputError("each pair must be (image0, image1) or (image0, image1, mask0, mask1)")
    return pair
