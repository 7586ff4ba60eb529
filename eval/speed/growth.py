"""Shows what stays flat or linear as the work grows, on Linux.

python -m eval.speed.growth tiles | stream | shards | collection
"""

import argparse
import contextlib
import itertools
import os
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import cv2
import numpy as np

from eloftr_jax import Matcher
from eloftr_jax.data import shards
from eloftr_jax.data.store import Store
from eloftr_jax.evaluation.seeded import shifted_pair
from eloftr_jax.inference.tiles import match_tiles
from eloftr_jax.io.images import to_bytes
from eloftr_jax.io.printing import format_table
from eloftr_jax.ops.geometry import transform
from eloftr_jax.sfm.collect import Collection


def resident_mb() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


@contextlib.contextmanager
def watched() -> Iterator[list[float]]:
    """Gives the seconds that the block took, and the most memory that the process held in it."""
    samples, done, started, result = [resident_mb()], threading.Event(), time.perf_counter(), list[float]()

    def watch() -> None:
        while not done.wait(0.02):
            samples.append(resident_mb())

    threading.Thread(target=watch, daemon=True).start()
    yield result
    done.set()
    result += [time.perf_counter() - started, max(samples)]


def terrain(width: int, height: int) -> np.ndarray:
    """Detail at every scale, which never repeats."""
    rng, image = np.random.default_rng(0), np.zeros((height, width), np.float32)
    for step in (3, 8, 24, 64, 192):
        image += cv2.resize(
            rng.standard_normal((height // step, width // step), np.float32),
            (width, height),
            interpolation=cv2.INTER_CUBIC,
        )
    return np.clip(0.5 + 0.09 * image, 0, 1)


def tiles() -> tuple[list[str], list[list[Any]]]:
    matcher, rows = Matcher(), []
    for width, height in ((1536, 1152), (2304, 1728), (3840, 2880), (7296, 5472)):
        H = np.array([[0.98, 0.05, 31.3], [-0.04, 1.01, 17.6], [0.02 / width, 0, 1]])
        image0 = terrain(width, height)
        image1 = cv2.warpPerspective(image0, H, (width, height), flags=cv2.INTER_CUBIC).clip(0, 1)
        guides = matcher.match(image0, image1)
        with watched() as cost:
            found = match_tiles(matcher.engine, image0, image1, guides, width / matcher.max_size)
        error = float(np.median(np.linalg.norm(transform(H, found.keypoints0) - found.keypoints1, axis=1)))
        rows.append(
            [image0.size / 1e6, cost[0] / image0.size * 1e6, cost[1] - 2 * image0.nbytes / 1e6, len(found), error]
        )
    # The first size only compiles.
    return ["megapixels", "seconds for each", "MB besides the images", "matches", "median error (px)"], rows[1:]


def stream() -> tuple[list[str], list[list[Any]]]:
    frames = itertools.pairwise(shifted_pair(320, 256, seed)[seed % 2] for seed in range(600))
    return ["pairs", "MB"], [
        [n, resident_mb()] for n, _ in enumerate(Matcher().match_many(frames), 1) if n in (50, 200, 590)
    ]


def many_shards() -> tuple[list[str], list[list[Any]]]:
    image, rows = cv2.imencode(".jpg", to_bytes(shifted_pair(320, 256)[0]))[1].tobytes(), []
    with tempfile.TemporaryDirectory() as folder, mock.patch.object(shards, "RECORDS_PER_SHARD", 2):
        shards.write_store(
            Path(folder, "set"), list(map(str, range(4000))), lambda _: {"name": "", "image": image}, str, None
        )
        store = Store(Path(folder, "set"))
        for shard in range(1, 2001):
            store[2 * shard - 1]
            rows += [[shard, resident_mb(), len(os.listdir("/proc/self/fd"))]] if shard in (200, 1000, 2000) else []
    return ["shards read", "MB", "open files"], rows


def collection() -> tuple[list[str], list[list[Any]]]:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        paths = {str(n): Path(folder, f"{n}.png") for n in range(46)}
        for n, path in enumerate(paths.values()):
            cv2.imwrite(str(path), to_bytes(shifted_pair(256, 192, n)[n % 2]))
        photos, pairs = (
            Collection(paths, Matcher(search=False), Path(folder, "pairs")),
            sorted(itertools.combinations(paths, 2), key=lambda p: int(p[1]) - int(p[0])),
        )
        for count in (100, 1000):
            with watched() as cost:
                photos.match(pairs[:count])
            rows.append([count, cost[1]])
    return ["pairs", "peak MB"], rows


def main() -> None:
    kinds = {"tiles": tiles, "stream": stream, "shards": many_shards, "collection": collection}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=kinds)
    print(format_table(*kinds[parser.parse_args().kind](), decimals=2))


if __name__ == "__main__":
    main()
