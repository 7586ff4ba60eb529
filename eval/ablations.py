"""The paper's ablation tables: the time of every design and, given trained runs, its accuracy.

python -m eval.ablations [--size 640x480]
python -m eval.ablations --runs runs -- megadepth --images ROOT --index INDEX

With --runs, RUNS/NAME is the work folder of configs/ablations/NAME.yaml, RUNS/megadepth is the full
model's, and the words after -- go to `eloftr eval`.
"""

import argparse
import json
import sys
from functools import partial
from pathlib import Path

from eloftr_jax.cli.main import main as eloftr
from eloftr_jax.cli.options import size
from eloftr_jax.evaluation.seeded import seeded_weights, shifted_pair
from eloftr_jax.io.printing import format_table
from eloftr_jax.io.settings import read_settings
from eloftr_jax.matcher import Matcher
from eloftr_jax.projects.bundled.training import TrainConfig
from eval.speed.timing import interleaved

CONFIGS = Path(__file__).parents[1] / "configs"


def accuracy(run: Path, words: list[str]) -> list[float]:
    if eloftr(["eval", *words, "--weights", str(run / "weights.safetensors"), "-o", str(run / "eval")]):
        sys.exit(1)
    return [
        value for key, value in json.loads((run / "eval/results.json").read_text()).items() if key.startswith("auc@")
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--size", type=size, default=(640, 480))
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--runs", type=Path)
    parser.add_argument("words", nargs="*")
    args = parser.parse_args()

    matchers = {}
    for path in [CONFIGS / "megadepth.yaml", *sorted(CONFIGS.glob("ablations/*.yaml"))]:
        weights = args.runs / path.stem if args.runs else seeded_weights(read_settings(TrainConfig, path).model)
        matchers[path.stem] = Matcher(weights, max_size=max(args.size)).match
    times = interleaved(matchers, partial(shifted_pair, *args.size), args.turns)
    rows = [
        [
            name,
            seconds,
            seconds / times["megadepth"][0],
            len(found),
            *(accuracy(args.runs / name, args.words) if args.runs else []),
        ]
        for name, (seconds, found) in times.items()
    ]
    header = [
        "config",
        "seconds",
        "times the full model's",
        "matches",
        *(["AUC@5", "AUC@10", "AUC@20"] if args.runs else []),
    ]
    print(format_table(header, rows, decimals=2))


if __name__ == "__main__":
    main()
