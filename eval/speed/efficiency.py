"""Each stage's arithmetic on the CPU as a share of the cores' peak, which is taken from NumPy's largest product.

python -m eval.speed.efficiency
"""

import time

import numpy as np

from eloftr_jax.benchmark.stages import time_stages
from eloftr_jax.evaluation.seeded import seeded_weights
from eloftr_jax.io.printing import format_table
from eloftr_jax.projects.bundled.config import ModelConfig
from eloftr_jax.weights.fusion import fuse
from eloftr_jax.weights.layout import tensor_shapes

WIDTH, HEIGHT = 640, 480
# The stride of each layer's output, by a part of its name.
_STRIDES = {"stage0": 2, "stage1": 2, "stage2": 4, "stage3": 8, "half": 2, "quarter": 4, "fine/coarse": 8}


def peak_gflops() -> float:
    x, seconds = np.ones((3000, 3000), np.float32), []
    for _ in range(8):
        started = time.perf_counter()
        x @ x
        seconds.append(time.perf_counter() - started)
    return 2 * len(x) ** 3 / min(seconds) / 1e9


def gflop(config: ModelConfig, matches: float) -> list[float]:
    """The products that really run for a pair, in the order of the stages. Winograd does 64 in 324 of a 3x3's."""
    maps, cells, width = {"backbone": 0.0, "fine": 0.0}, WIDTH * HEIGHT / 64, config.widths[-1]
    for name, shape in tensor_shapes(config).items():
        if name.endswith("kernel") and "transformer" not in name:
            direct = len(shape) == 2 or ("block0" in name and "stage1" not in name)
            stride = next(stride for part, stride in _STRIDES.items() if part in name)
            maps[name.split("/")[1]] += 4 * np.prod(shape) * WIDTH * HEIGHT / stride**2 * (1 if direct else 64 / 324)
    tokens = cells / config.aggregation**2
    transformer = 8 * config.layers * (4 * cells * width**2 + 6 * tokens * width**2 + 2 * tokens**2 * width)
    windows = 2 * matches * 6400 * (config.fine_widths[-1] - config.subpixel_channels)
    stages = [maps["backbone"], transformer, 2 * cells**2 * width, maps["fine"], windows]
    return [float(x / 1e9) for x in (*stages, sum(stages))]


def main() -> None:
    weights = fuse(seeded_weights(ModelConfig()))
    timings, matches = time_stages(weights, (WIDTH, HEIGHT), 1, "full", "float32", repeats=7)
    peak = peak_gflops()
    rows = [
        [t.stage, t.ms_per_pair, work, 1e5 * work / t.ms_per_pair / peak]
        for t, work in zip(timings, gflop(weights.config, matches), strict=True)
    ]
    print(format_table(["Stage", "ms a pair", "GFLOP", f"% of {peak:.0f} GFLOP/s"], rows))


if __name__ == "__main__":
    main()
