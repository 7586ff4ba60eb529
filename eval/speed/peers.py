"""Times us interleaved with our peers, on the CPU. Needs the `bench` extra.

python -m eval.speed.peers --size 640x480      the paper's network, on the same seeded weights
python -m eval.speed.peers --bundled           the bundled model, against XFeat
"""

import argparse
import warnings
from functools import partial

from eloftr_jax.cli.options import size
from eloftr_jax.evaluation.seeded import seeded_weights, shifted_pair
from eloftr_jax.io.printing import format_table
from eloftr_jax.loading import load_weights
from eloftr_jax.matcher import Matcher
from eloftr_jax.matches import agreement
from eloftr_jax.projects.bundled.config import ModelConfig
from eval.speed import rivals
from eval.speed.timing import interleaved


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--size", type=size, default=(640, 480))
    parser.add_argument("--turns", type=int, default=7)
    parser.add_argument("--peers", nargs="+", choices=rivals.SAME_NETWORK, default=list(rivals.SAME_NETWORK))
    parser.add_argument("--bundled", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # The peers warn about CUDA and tracing on every call.

    weights = None if args.bundled else seeded_weights(ModelConfig())
    field: dict[str, rivals.Rival] = {"eloftr-jax": Matcher(weights, max_size=max(args.size), search=False).match}
    if weights is None:
        for name, consensus, polish in (
            ("consensus and polish", True, True),
            ("consensus", True, False),
            ("neither", False, False),
        ):
            stages = load_weights(align=False, consensus=consensus, polish=polish)
            field[f"unaligned, with {name}"] = Matcher(stages, max_size=max(args.size), search=False).match
        field |= {"XFeat + LighterGlue": rivals.xfeat(lighterglue=True), "XFeat": rivals.xfeat(lighterglue=False)}
    else:
        field |= {name: rivals.SAME_NETWORK[name](weights, args.size) for name in args.peers}
    results = interleaved(field, partial(shifted_pair, *args.size), args.turns)

    our_seconds, ours = results["eloftr-jax"]
    rows = [
        [name, seconds, seconds / our_seconds, len(found), "" if args.bundled else 100 * agreement(ours, found)]
        for name, (seconds, found) in results.items()
    ]
    print(format_table(["", "seconds", "times ours", "matches", "same within 0.01 px (%)"], rows, decimals=2))


if __name__ == "__main__":
    main()
