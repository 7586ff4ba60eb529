"""The paper's speed table: LoFTR, Efficient LoFTR and its optimised variant, timed here and estimated for an H100.

python -m eval.speed.paper_table [--turns 5] [--no-estimates]

Needs the `bench` extra. The estimates install XLA's GPU compiler, as `eval.speed.gpu` does.
"""

import argparse
import subprocess
import sys
from functools import partial
from pathlib import Path

from eloftr_jax.evaluation.seeded import seeded_weights, shifted_pair
from eloftr_jax.io.printing import format_table
from eloftr_jax.matcher import Matcher
from eloftr_jax.matches import agreement
from eloftr_jax.projects.bundled.config import ModelConfig
from eloftr_jax.projects.loftr import checkpoints
from eval.loftr_reference import loftr_matches, seeded_loftr
from eval.speed.timing import interleaved

# Milliseconds on an RTX 3090 at 640x480, in float32.
_PAPER = {"loftr": 66.2, "full": 40.1, "opt": 35.6}
_NAMES = {"loftr": "LoFTR", "full": "Efficient LoFTR", "opt": "Its optimised variant"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--no-estimates", action="store_true")
    parser.add_argument("--cuda", default="runs/cuda", help="where the GPU compiler is, or will be, installed")
    args, theirs, paper = parser.parse_args(), seeded_loftr(), seeded_weights(ModelConfig())
    loftr = checkpoints.read({name: x.numpy() for name, x in theirs.state_dict().items()}, Path(), "loftr-outdoor")
    field = {"loftr": Matcher(loftr), "full": Matcher(paper), "opt": Matcher(paper, variant="opt")}
    rivals = {name: matcher.match for name, matcher in field.items()} | {"kornia": partial(loftr_matches, theirs)}
    found = interleaved(rivals, partial(shifted_pair, 640, 480), args.turns)
    columns = {"seconds here": {name: found[name][0] for name in field}, "the paper's ms": _PAPER}
    if not args.no_estimates:
        columns["estimated ms on an H100, in bfloat16"] = {name: _estimate(name, args.cuda) for name in field}
    rows = [
        [_NAMES[x], *(y for times in columns.values() for y in (times[x], times["loftr"] / times[x]))] for x in field
    ]
    print(format_table(["640x480", *(x for title in columns for x in (title, "speed-up"))], rows, decimals=2))
    (seconds, matches), ours = found["kornia"], found["loftr"]
    print(f"kornia's LoFTR takes {seconds:.2f} s, or {seconds / ours[0]:.2f} times as long as ours.")
    print(f"Of its {len(matches)} matches, {agreement(matches, ours[1]):.1%} are the same within 0.01 px.")


def _estimate(model: str, cuda: str) -> float:
    command = [sys.executable, "-m", "eval.speed.gpu", "--cards", "h100", "--programs", "matching", "--cuda", cuda]
    table = subprocess.run([*command, "--model", model], check=True, stdout=subprocess.PIPE, text=True).stdout
    return float(next(line for line in table.splitlines() if "h100" in line).split("|")[-2])


if __name__ == "__main__":
    main()
