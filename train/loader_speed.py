"""Measures how many pairs a second the loader delivers, with no training.

python -m train.loader_speed CONFIG [key=value ...]
"""

import argparse
import tempfile
import time
from pathlib import Path

from eloftr_jax.data.loader import host_batches, pair_stream
from eloftr_jax.io.settings import read_settings
from eloftr_jax.training.config import TrainConfig
from eloftr_jax.training.setup import open_data


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config")
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--batches", type=int, default=10)
    args = parser.parse_args()
    config = read_settings(TrainConfig, args.config, [*args.overrides, "validation.pairs=0"])
    with tempfile.TemporaryDirectory() as workdir:
        stream = pair_stream(open_data(config, Path(workdir))[0], config.data.pairs_per_scene, config.seed)
        started = time.perf_counter()
        batches = host_batches(stream, config.batch_size, range(args.batches), 0, 1, config.data.threads)
        pairs = sum(len(batch.seed) for batch in batches)
    print(f"{pairs / (time.perf_counter() - started):.1f} pairs a second at {config.data.size}")


if __name__ == "__main__":
    main()
