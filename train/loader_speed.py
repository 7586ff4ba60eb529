"""Measures how many pairs a second the loader delivers, with no training.

python -m train.loader_speed CONFIG [key=value ...]
"""

import argparse
import tempfile
import time
from pathlib import Path

import cv2

from eloftr_jax.data.loader import host_batches, pair_stream
from eloftr_jax.io.printing import format_table
from eloftr_jax.io.settings import read_settings
from eloftr_jax.projects.bundled.training import TrainConfig
from eloftr_jax.training.sets import open_data


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config")
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--batches", type=int, default=10)
    parser.add_argument("--threads", type=int, nargs="+", help="to compare (default: data.threads)")
    args, rows = parser.parse_args(), []
    config = read_settings(TrainConfig, args.config, [*args.overrides, "validation.pairs=0"])
    cv2.setNumThreads(0)  # So that a thread is a core.
    with tempfile.TemporaryDirectory() as workdir:
        stream = pair_stream(open_data(config, Path(workdir))[0], config.data.pairs_per_scene, config.seed)
        for threads in args.threads or [config.data.threads]:
            started, used = time.perf_counter(), time.process_time()
            batches = host_batches(stream, config.batch_size, range(args.batches * config.batch_size), 0, 1, threads)
            pairs = sum(len(batch.seed) for batch in batches)
            rows.append([threads, pairs / (time.perf_counter() - started), (time.process_time() - used) / pairs])
    print(format_table(["threads", "pairs a second", "core-seconds a pair"], rows, decimals=3))


if __name__ == "__main__":
    main()
