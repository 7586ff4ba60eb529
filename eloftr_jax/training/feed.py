"""The pairs of a run: those of its config's sets, or a user's own."""

import copy
import dataclasses
import itertools
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from eloftr_jax.data.consistency import check_pairs
from eloftr_jax.data.pair import Pair, for_channels, stack, unstack, with_flows
from eloftr_jax.errors import InputError
from eloftr_jax.training.config import TrainConfig

# How many of a user's pairs are looked at first.
_SAMPLE = 32
# A filter that leaves none of this many has left nothing.
_TRIES = 10_000


class Feed(NamedTuple):
    # This host's share of the batches of these pairs, which are numbered through the whole run.
    batches: Callable[[range], Iterator[Pair]]
    pairs_per_epoch: int
    padded: bool  # whether an image can be smaller than its bucket
    validation: Sequence[Pair]
    # What a user knows the pair of this number by.
    name: Callable[[int], str] = "pair {} of the run".format


def open_feed(
    config: TrainConfig, workdir: Path, record: dict[str, Any] | None, data: Any, validation: Iterable[Pair] | None
) -> Feed:
    """`record` is that of the checkpoint being resumed."""
    synthetic = dataclasses.replace(config.data.synthetic, colour=config.model.channels == 3)
    config = dataclasses.replace(config, data=dataclasses.replace(config.data, synthetic=synthetic))
    if data is None:
        from eloftr_jax.data.loader import pair_stream
        from eloftr_jax.training.sets import open_data

        source, held_out = open_data(config, workdir, record, validate=validation is None)
        stream = pair_stream(source, config.data.pairs_per_scene, config.seed)
        stream = stream.map(lambda pair: for_channels(pair, config.model.channels))
        feed = Feed(_batches_of(stream, config), source.scenes * config.data.pairs_per_scene, source.padded, held_out)
    elif validation is None and config.validation.path and config.validation.pairs:
        from eloftr_jax.training.sets import validation_set

        feed = _own_feed(data, config)._replace(validation=validation_set(config, workdir))
    else:
        feed = _own_feed(data, config)
    if validation is None:
        return feed
    pairs = list(itertools.islice(_in_order(validation), None if _length(validation) else config.validation.pairs))
    # One bucket, so that one program serves.
    height, width = np.max([view.image.shape for pair in pairs for view in pair[:2]] or [(0, 0)], axis=0).tolist()
    return feed._replace(validation=[pair.padded_to((width, height)) for pair in pairs])


def _own_feed(data: Any, config: TrainConfig) -> Feed:
    """What has an index and a length is shuffled for each epoch. All else is taken in its own order."""
    count = _length(data)
    if isinstance(data, Pair | Iterator | str | Path) or count == 0:
        raise InputError("data: expected a list, a data set or a loader of Pair, which can be read more than once")
    if count is None and config.steps is None:
        raise InputError("data: it has no length to count epochs by, so set `steps`")
    if count and _is_indexed(data):
        sample = [_item(data, i, count, 0)[1] for i in range(0, count, -(-count // _SAMPLE))]
    elif not (sample := list(itertools.islice(_in_order(data), _SAMPLE))):
        raise InputError("data: it is empty")
    check_pairs(sample, "data")
    flows, epoch = any(x.view0.flow is not None for x in sample), count or config.batch_size * (config.steps or 1)

    def fitted(number: int, pair: Pair) -> Pair:
        seed = np.random.default_rng([config.seed, number]).integers(2**31, dtype=np.int32)
        pair = for_channels(pair, config.model.channels).padded_to(config.data.size)._replace(seed=np.asarray(seed))
        return with_flows(pair) if flows else pair

    def in_order(pairs: range) -> Iterator[Pair]:
        size, hosts, skipped = config.batch_size, jax.process_count(), pairs.start - pairs.start % (count or 2**62)
        endless = enumerate(_again_and_again(data, count), start=skipped)
        mine = itertools.islice(endless, pairs.start - skipped + jax.process_index(), None, hosts)
        for _ in pairs[::size]:
            yield stack([fitted(*item) for item in itertools.islice(mine, size // hosts)])

    if not _is_indexed(data):
        return Feed(in_order, epoch, True, [], lambda n: f"pair {n % count if count else n} of the data's own order")
    import grain

    order = grain.MapDataset.source(range(count or sys.maxsize))
    order = order.seed(config.seed).shuffle().repeat() if count else order

    def drawn(number: int) -> tuple[int, Pair]:
        return _item(data, order[number], count or 2**31, number)

    stream = order.map_with_index(lambda number, _: fitted(number, drawn(number)[1]))
    return Feed(_batches_of(stream, config), epoch, True, [], lambda number: f"data[{drawn(number)[0]}]")


def _item(data: Any, index: int, count: int, seed: int) -> tuple[int, Pair]:
    """Grain's filter leaves None in a pair's place. Another is then drawn, so that no step comes short."""
    rng = np.random.default_rng([index, seed])
    for _ in range(_TRIES):
        try:
            item = data[index]
        except IndexError:
            raise InputError(f"data: it has no pair {index}, though its length says so") from None
        if item is not None:
            if len(pairs := unstack(item)) > 1:
                raise InputError("data: each item must be one pair; `batch_size` makes the batches")
            return index, pairs[0]
        index = int(rng.integers(count))
    raise InputError("data: its filter leaves no pair")


def _in_order(data: Any) -> Iterator[Pair]:
    if getattr(getattr(data, "collate_fn", None), "__name__", "") == "default_collate":
        data = copy.copy(data)  # PyTorch's cannot stack the fields that are None.
        data.collate_fn = list
    items = map(data.__getitem__, range(_length(data) or sys.maxsize)) if _is_indexed(data) else data
    return (pair for item in items if item is not None for pair in unstack(item))


def _again_and_again(data: Any, count: int | None) -> Iterator[Pair]:
    while True:
        seen = 0
        for pair in _in_order(data):
            seen += 1
            yield pair
        if seen < (count or 1):
            wanted = f"of its {count} pairs" if count else "pairs when it was read again"
            raise InputError(f"data: it ended early, after {seen} {wanted}. The last checkpoint is kept")


def _batches_of(stream: Any, config: TrainConfig) -> Callable[[range], Iterator[Pair]]:
    from eloftr_jax.data.loader import host_batches

    place = jax.process_index(), jax.process_count()
    return lambda pairs: iter(host_batches(stream, config.batch_size, pairs, *place, config.data.threads))


def _is_indexed(data: Any) -> bool:
    """PyTorch's iterable sets inherit an index that only raises."""
    return hasattr(data, "__getitem__") and all(kind.__name__ != "IterableDataset" for kind in type(data).__mro__)


def _length(data: Any) -> int | None:
    """In pairs. Grain gives an endless set the largest length that there is, and PyTorch's loader counts batches."""
    try:
        count = len(data)
        if getattr(data, "batch_sampler", None) is not None:
            count = count * data.batch_size if data.drop_last else len(data.sampler if data.batch_size else None)  # type: ignore[arg-type]
    except TypeError:
        return None
    return count if count < sys.maxsize // 2**20 else None
