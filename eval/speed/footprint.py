"""Runs `eloftr match` as a whole process on Linux: its peak memory against image size, and its start-up time.

python -m eval.speed.footprint [--sizes 640x480 1152x1152 2048x1504]
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import cv2

from eloftr_jax.cli.options import size
from eloftr_jax.evaluation.seeded import seeded_weights, shifted_pair
from eloftr_jax.io.images import to_bytes
from eloftr_jax.io.printing import format_table
from eloftr_jax.projects.bundled.config import ModelConfig
from eloftr_jax.weights.native import save_weights

# A small parent of its own, since a child's peak starts from that of the process that forked it.
_MEASURE = """
import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9)
"""


def run_match(folder: Path, size: tuple[int, int], *options: str) -> list[float]:
    """Seconds and peak GB, with a compile cache that starts empty in `folder`."""
    for name, image in zip("ab", shifted_pair(*size), strict=True):
        cv2.imwrite(str(folder / f"{name}.png"), to_bytes(image))
    command = [sys.executable, "-m", "eloftr_jax", "match", "a.png", "b.png", "--max-size", str(max(size)), *options]
    env = os.environ | {"XDG_CACHE_HOME": str(folder), "JAX_COMPILATION_CACHE_DIR": str(folder / "cache")}
    return [
        float(x)
        for x in subprocess.check_output([sys.executable, "-c", _MEASURE, *command], cwd=folder, env=env).split()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=size, nargs="*", default=[(640, 480), (1152, 1152), (2048, 1504)])
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = [[f"bundled, 640x480, run {run}", *run_match(folder, (640, 480))] for run in (1, 2, 3)]
        if args.sizes:
            save_weights(seeded_weights(ModelConfig()), folder / "paper")
        for width, height in args.sizes:
            rows.append(
                [f"paper's size, {width}x{height}, run 1", *run_match(folder, (width, height), "--weights", "paper")]
            )
    print(format_table(["", "seconds", "peak (GB)"], rows, decimals=2))


if __name__ == "__main__":
    main()
