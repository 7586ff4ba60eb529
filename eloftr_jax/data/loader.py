"""The stream of batches. Pair number n depends on the seed and n alone, so a run can resume anywhere."""

import grain

from eloftr_jax.data.pair import stack
from eloftr_jax.data.sources import Source


def pair_stream(source: Source, pairs_per_scene: int, seed: int) -> grain.MapDataset:
    """Endless epochs, each with `pairs_per_scene` pairs of every scene in random order."""
    epoch = grain.MapDataset.range(source.scenes * pairs_per_scene).seed(seed).shuffle()
    return epoch.repeat().random_map(lambda slot, rng: source.draw(slot % source.scenes, rng))


def host_batches(
    stream: grain.MapDataset, batch_size: int, pairs: range, host: int, hosts: int, threads: int
) -> grain.IterDataset:
    """This host's share of each batch of these pairs: every `hosts`-th pair."""
    mine = stream[pairs.start + host : pairs.stop : hosts]
    ahead = grain.ReadOptions(num_threads=threads, prefetch_buffer_size=max(threads, 2 * batch_size // hosts))
    return mine.to_iter_dataset(ahead).batch(batch_size // hosts, batch_fn=stack)
