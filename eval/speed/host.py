"""How many pairs a second the host can feed, with a network and a head that do next to nothing.

python -m eval.speed.host [--batch 8]
"""

import argparse
import time
from collections.abc import Callable, Iterable
from typing import Any

import flax.linen as nn
import jax
import numpy as np

from eloftr_jax import Matcher, functional
from eloftr_jax.inference.engine import Job
from eloftr_jax.inference.features import FeatureCache, fingerprint
from eloftr_jax.io.printing import format_table


class Idle(nn.Module):
    config: Any
    mode: Any

    def __call__(self, image: jax.Array, size: Any) -> functional.Pyramid:
        cells = image[:, ::8, ::8, None]
        return functional.Pyramid(cells, cells, cells, size)


def idle_head(weights: Any, d0: Any, d1: Any, **_: Any) -> functional.PaddedMatches:
    """Half of the cells match, so that the host has as much to read back as ever."""
    value = (d0.coarse + d1.coarse).reshape(len(d0.coarse), -1, 1)
    return functional.PaddedMatches(value.repeat(2, 2), value.repeat(2, 2), value[..., 0], value[..., 0] > 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--batch", type=int, default=8)
    config = functional.ModelConfig(layers=0, backbone=f"{__name__}:Idle", fused=True)
    weights = functional.init(jax.random.key(0), config)
    matcher = Matcher(weights, head=idle_head, batch_size=parser.parse_args().batch)
    levels = np.random.default_rng(0).integers(0, 256, (128, 2, 480, 640), np.uint8)
    floats, turns = levels / np.float32(255), 8

    def rates(run: Callable[[], Iterable[Any]]) -> list[float]:
        """By the clock, and by the main thread's own time, which leaves out what a CPU does in a device's place."""
        list(run())
        started = [(clock, clock()) for clock in (time.perf_counter, time.thread_time)]
        count = sum(1 for _ in range(turns) for _ in run())
        return [count / (clock() - start) for clock, start in started]

    runs: dict[str, Callable[[], Iterable[Any]]] = {
        "Hashing alone": lambda: ((fingerprint(a), fingerprint(b)) for a, b in floats),
        "Copying to the device alone": lambda: (
            jax.block_until_ready(jax.device_put(x, may_alias=False)) for x in floats
        ),
        "The engine, from floats": lambda: matcher.engine.match(
            (Job((a, b), None) for a, b in floats), FeatureCache(0)
        ),
        "Matcher.match_many, from bytes": lambda: matcher.match_many((a, b) for a, b in levels),
    }
    rows = [[name, *rates(run)] for name, run in runs.items()]
    print(format_table(["640x480", "pairs a second", "in a second of the main thread"], rows, decimals=0))


if __name__ == "__main__":
    main()
