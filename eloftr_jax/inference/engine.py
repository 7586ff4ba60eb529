"""Pairs of network-sized images to matches: in buckets and batches, on every local device, in order."""

import itertools
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from eloftr_jax.inference.buckets import Bucket, Buckets, Shape
from eloftr_jax.inference.features import FeatureCache, fingerprint
from eloftr_jax.io.images import Grey
from eloftr_jax.matches import Matches, no_matches, without_padding
from eloftr_jax.model.calls import encode, match_encoded
from eloftr_jax.model.config import CELL, SIZE_STEP, Precision, Variant
from eloftr_jax.model.features import Pyramid
from eloftr_jax.model.head import Head
from eloftr_jax.model.matching import PaddedMatches
from eloftr_jax.model.weights import Weights
from eloftr_jax.ops import target
from eloftr_jax.ops.precision import resolved
from eloftr_jax.runtime.devices import Team, require_own_process
from eloftr_jax.runtime.programs import Argument
from eloftr_jax.weights.resident import resident

T = TypeVar("T")

# A batch that is not full starts anyway once its first pair has waited for this many batches of others.
_MOST_WAIT = 4


class Job(NamedTuple, Generic[T]):
    images: tuple[Grey, Grey] | None  # None gives no matches
    tag: T  # comes back with the result
    # The shapes to pad to, for a caller that knows what is coming. If they are the images' own, nothing is padded.
    bucket: Bucket | None = None
    # Whether each image will come up again, if known.
    returns: tuple[bool | None, bool | None] = (None, None)
    head: Head | None = None  # None is the engine's


class _Kind(NamedTuple):
    """Jobs of one kind share a program."""

    shapes: Bucket
    padded: bool
    head: Head | None


class _Placed(NamedTuple):
    """On a team's devices."""

    weights: Argument
    model: Argument  # with the threshold


class Engine:
    """`batch_size` is for each device. Images have sides in steps of 8. A `head` stands in for the weights' own."""

    def __init__(
        self,
        weights: Weights,
        variant: Variant,
        threshold: float | None,
        precision: Precision,
        batch_size: int = 1,
        devices: Sequence[Any] | None = None,
        head: Head | None = None,
    ) -> None:
        require_own_process()
        self.team = Team(tuple(devices or target.default_devices()), batch_size)
        with target.compiling_for(self.platform):
            self.precision: Precision = resolved(precision)
        self.weights, self.variant, self.head = weights, variant, head
        self.threshold = threshold
        self._placed: dict[tuple[Any, ...], _Placed] = {}
        self._buckets = Buckets()

    @property
    def capacity(self) -> int:
        return self.team.size

    @property
    def platform(self) -> str:
        return self.team.devices[0].platform

    def match(
        self, jobs: Iterable[Job[T]], cache: FeatureCache, also: Callable[[Team, list[T], Any], None] | None = None
    ) -> Iterator[tuple[T, Matches]]:
        """The next batch runs while the last is read back.

        `also` gets each batch's tags and padded matches as soon as it starts, to go on with them on the devices.
        """
        require_own_process()
        stream = iter(jobs)
        first = list(itertools.islice(stream, 2))
        # A lone pair would leave most of a batch empty.
        team = self.team if len(first) > 1 else Team(self.team.devices[:1], 1)
        waiting: dict[_Kind, dict[int, Job[T]]] = {}
        flying: deque[tuple[dict[int, T], Any]] = deque()
        done: dict[int, tuple[T, Matches]] = {}
        due = 0

        def advance(now: float, keep_flying: int) -> Iterator[tuple[T, Matches]]:
            nonlocal due
            for kind in [
                k for k, g in waiting.items() if len(g) == team.size or now - min(g) >= _MOST_WAIT * team.size
            ]:
                group = waiting.pop(kind)
                found = self._start(list(group.values()), kind, team, cache)
                if also:
                    also(team, [job.tag for job in group.values()], found)
                flying.append(({index: job.tag for index, job in group.items()}, found))
            while flying and (len(flying) > keep_flying or now - min(flying[0][0]) > 2 * _MOST_WAIT * team.size):
                tags, found = flying.popleft()
                padded = PaddedMatches(**jax.device_get(found))
                done.update({index: (tags[index], without_padding(padded, slot)) for slot, index in enumerate(tags)})
            while due in done:
                due += 1
                yield done.pop(due - 1)

        for index, job in enumerate(itertools.chain(_drained(first), stream)):
            # In two blank images, cells would match by their distance from the border alone.
            if job.images is None or any(map(is_blank, job.images)):
                done[index] = job.tag, no_matches()
            else:
                waiting.setdefault(self._kind(job), {})[index] = job
            yield from advance(index, keep_flying=1)
        yield from advance(np.inf, keep_flying=0)

    def coarse_features(self, images: Iterable[Grey], shape: Shape) -> Iterator[Float[np.ndarray, "h w c"]]:
        """The backbone's last map of each image, without padding."""
        team, stream = self.team, iter(images)
        while part := list(itertools.islice(stream, team.size)):
            batch = team.join([_padded(image, shape, True) for image in part])
            maps = np.asarray(
                team.run(_encode, self._on(team).weights, batch, precision=self.precision)["coarse"], np.float32
            )
            yield from (x[: len(image) // CELL, : image.shape[1] // CELL] for x, image in zip(maps, part, strict=False))

    def _on(self, team: Team) -> _Placed:
        if team.devices not in self._placed:
            least = None if self.threshold is None else np.float32(self.threshold)
            with target.compiling_for(self.platform):
                model = resident(self.weights, self.precision, team.sharding()), jax.device_put(least, team.sharding())
            ours = not self.weights.config.has_own_parts
            self._placed[team.devices] = _Placed(Argument(model[0], ours), Argument(model, ours))
        return self._placed[team.devices]

    def _kind(self, job: Job[T]) -> _Kind:
        shape0, shape1 = (image.shape[:2] for image in job.images or ())
        bucket = job.bucket or self._buckets.of(shape0, shape1)
        whole0, whole1 = (tuple(-(-side // SIZE_STEP) * SIZE_STEP for side in shape) for shape in bucket)
        return _Kind((whole0, whole1), (whole0, whole1) != (shape0, shape1), job.head or self.head)

    def _start(self, jobs: Sequence[Job[T]], kind: _Kind, team: Team, cache: FeatureCache) -> Any:
        weights, model = self._on(team)
        images = [(image, shape) for job in jobs for image, shape in zip(job.images or (), kind.shapes, strict=True)]
        keys = [(fingerprint(image), shape) for image, shape in images]
        pyramids: dict[Hashable, Any] = {key: cache.get(key) for key in keys}
        for shape in dict.fromkeys(kind.shapes):
            new = {
                k: image for k, (image, _) in zip(keys, images, strict=True) if pyramids[k] is None and k[1] == shape
            }
            # A GPU takes both images of its pairs at once.
            crew = team._replace(each=2 * team.each) if self.platform == "gpu" and len(new) > team.size else team
            for part in (list(new)[i : i + crew.size] for i in range(0, len(new), crew.size)):
                batch = crew.join([_padded(new[key], shape, kind.padded) for key in part])
                encoded = Pyramid(**crew.run(_encode, weights, batch, precision=self.precision))
                pyramids.update(zip(part, crew.split(encoded), strict=False))
        for key, returns in zip(keys, (returns for job in jobs for returns in job.returns), strict=True):
            cache.note(key, pyramids[key], returns)

        # An image that fills its bucket has the same features in a program that pads and in one that does not.
        sized = [
            pyramids[key]._replace(size=np.array([image.shape[:2]], np.int32) if kind.padded else None)
            for key, (image, _) in zip(keys, images, strict=True)
        ]
        batch = team.join(list(zip(sized[::2], sized[1::2], strict=True)))
        found = team.run(_match, model, batch, variant=self.variant, precision=self.precision, head=kind.head)
        return jax.copy_to_host_async(found)


def is_blank(image: Grey) -> bool:
    """A few pixels settle it for nearly every image."""
    return all(np.ptp(pixels, axis=(0, 1)).max() < 1e-5 for pixels in (image[::16, ::16], image))


def _drained(items: list[T]) -> Iterator[T]:
    while items:
        yield items.pop(0)


def _padded(image: Grey, shape: Shape, padded: bool) -> tuple[np.ndarray, np.ndarray | None]:
    if not padded:
        return image[None], None
    margins = [(0, shape[0] - len(image)), (0, shape[1] - image.shape[1])] + [(0, 0)] * (image.ndim - 2)
    return np.pad(image, margins)[None], np.array([image.shape[:2]], np.int32)


def _encode(weights: Weights, batch: Any, precision: Precision) -> dict[str, Any]:
    return encode(weights, *batch, precision=precision)._asdict()


def _match(model: Any, pyramids: Any, **options: Any) -> dict[str, Any]:
    weights, threshold = model
    return vars(match_encoded(weights, *pyramids, threshold=threshold, compact=False, **options))
