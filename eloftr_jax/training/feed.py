"""The pairs of a run: those of its config's sets, or a user's own."""

import itertools
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from eloftr_jax.data.pair import Pair, stack, with_flows
from eloftr_jax.errors import InputError
from eloftr_jax.training.config import TrainConfig

# How many of a user's pairs are looked at to learn whether some have flow.
_SAMPLE = 32


class Feed(NamedTuple):
    # This host's share of the batches of these steps.
    batches: Callable[[range], Iterator[Pair]]
    pairs_per_epoch: int
    padded: bool  # whether an image can be smaller than its bucket
    validation: Sequence[Pair]


def open_feed(
    config: TrainConfig, workdir: Path, record: dict[str, Any] | None, data: Any, validation: Iterable[Pair] | None
) -> Feed:
    """`record` is that of the checkpoint being resumed."""
    if data is None:
        from eloftr_jax.data.loader import pair_stream
        from eloftr_jax.training.sets import open_data

        source, held_out = open_data(config, workdir, record, validate=validation is None)
        stream = pair_stream(source, config.data.pairs_per_scene, config.seed)
        feed = Feed(_batches_of(stream, config), source.scenes * config.data.pairs_per_scene, source.padded, held_out)
    elif validation is None and config.validation.path and config.validation.pairs:
        from eloftr_jax.training.sets import validation_set

        feed = _own_feed(data, config)._replace(validation=validation_set(config, workdir))
    else:
        feed = _own_feed(data, config)
    if validation is None:
        return feed
    if _length(validation) is None:
        validation = itertools.islice(validation, config.validation.pairs)
    pairs = [_checked(pair) for pair in validation]
    # One bucket, so that one program serves.
    height, width = np.max([view.image.shape for pair in pairs for view in pair[:2]] or [(0, 0)], axis=0).tolist()
    return feed._replace(validation=[pair.padded_to((width, height)) for pair in pairs])


def _own_feed(data: Any, config: TrainConfig) -> Feed:
    """What has a length is shuffled for each epoch. What has none, or no end, is taken in its own order."""
    count = _length(data)
    if isinstance(data, Pair | Iterator | str | Path) or count == 0:
        raise InputError("data: expected a list or a Grain data set of Pair, which can be read more than once")
    if count is None and config.steps is None:
        raise InputError("data: it has no length to count epochs by, so set `steps`")
    sample: Iterator[Any] = itertools.islice(data, _SAMPLE)
    if count and hasattr(data, "__getitem__"):
        sample = (data[i] for i in range(0, count, -(-count // _SAMPLE)))
    if not (flows := [_checked(pair).view0.flow is not None for pair in sample]):
        raise InputError("data: it is empty")

    def fitted(number: int, pair: Pair) -> Pair:
        seed = np.random.default_rng([config.seed, number]).integers(2**31, dtype=np.int32)
        pair = _checked(pair).padded_to(config.data.size)._replace(seed=np.asarray(seed))
        return with_flows(pair) if any(flows) else pair

    def in_order(steps: range) -> Iterator[Pair]:
        size, hosts = config.batch_size, jax.process_count()
        endless = enumerate(itertools.chain.from_iterable(itertools.repeat(data)))
        mine = itertools.islice(endless, steps.start * size + jax.process_index(), None, hosts)
        for _ in steps:
            yield stack([fitted(*item) for item in itertools.islice(mine, size // hosts)])

    epoch = count or config.batch_size * (config.steps or 1)
    if not hasattr(data, "__getitem__"):
        return Feed(in_order, epoch, True, [])
    import grain

    stream = grain.MapDataset.source(data).seed(config.seed).shuffle().repeat() if count else data
    return Feed(_batches_of(stream.map_with_index(fitted), config), epoch, True, [])


def _batches_of(stream: Any, config: TrainConfig) -> Callable[[range], Iterator[Pair]]:
    from eloftr_jax.data.loader import host_batches

    place = jax.process_index(), jax.process_count()
    return lambda steps: iter(host_batches(stream, config.batch_size, steps, *place, config.data.threads))


def _length(data: Any) -> int | None:
    """Grain gives an endless set the largest length that there is."""
    return len(data) if hasattr(data, "__len__") and len(data) < sys.maxsize // 2**20 else None


def _checked(pair: Any) -> Pair:
    if not isinstance(pair, Pair) or np.ndim(pair.view0.image) != 2:
        raise InputError(f"data: expected single pairs, as `Pair.from_depth` makes them, not {type(pair).__name__}")
    return pair
