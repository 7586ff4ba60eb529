"""Score weights on a pose or homography benchmark. The same command resumes."""

import argparse
import json
from pathlib import Path

from eloftr_jax.cli.options import add_engine_options, add_host_options, add_model_options, join_hosts
from eloftr_jax.errors import require


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("task", choices=["megadepth", "scannet", "hpatches", "pose"])
    parser.add_argument("overrides", nargs="*", default=[], metavar="key=value", help="such as scoring.shuffles=3")
    parser.add_argument("--images", type=Path, metavar="DIR", help="the data set's folder")
    parser.add_argument("--index", type=Path, help="megadepth and scannet: the folder of index files")
    parser.add_argument("--pairs", type=Path, metavar="FILE", help="pose: a pair list in SuperGlue's form")
    parser.add_argument("--config", type=Path, metavar="FILE", help="a protocol in place of the task's own")
    parser.add_argument(
        "--max-size", type=int, metavar="N", help="shrink to this long side, in place of the protocol's"
    )
    parser.add_argument("--estimator", choices=["ransac", "lo-ransac"], help="OpenCV's (default) or PoseLib's")
    parser.add_argument("-o", "--output", type=Path, metavar="DIR", help="for cache and pictures (default: runs/TASK)")
    parser.add_argument("--json", type=Path, metavar="FILE", help="the results (default: results.json in the output)")
    add_engine_options(add_model_options(parser))
    add_host_options(parser)


def run(args: argparse.Namespace) -> None:
    rules = {
        "needs --pairs FILE": args.task != "pose" or args.pairs is not None,
        "needs --images DIR": args.task == "pose" or args.images is not None,
        "needs --index DIR": args.task not in ("megadepth", "scannet") or args.index is not None,
    }
    require(args.task, rules)
    join_hosts(args)
    from eloftr_jax.evaluation import tasks
    from eloftr_jax.evaluation.protocol import PROTOCOLS, Protocol
    from eloftr_jax.evaluation.report import results_table
    from eloftr_jax.evaluation.run import evaluate
    from eloftr_jax.inference import hosts
    from eloftr_jax.io.files import write_text
    from eloftr_jax.io.settings import read_settings
    from eloftr_jax.weights.load import load_weights

    overrides = [f"scoring.estimator={args.estimator}"] if args.estimator else []
    overrides += [] if args.search is None else [f"matching.search={args.search}"]
    if args.max_size is not None:
        overrides += ["resize.size=", "resize.short_side=", "resize.long_side=", f"resize.max_size={args.max_size}"]
    protocol = read_settings(Protocol, args.config or PROTOCOLS / f"{args.task}.yaml", overrides + args.overrides)
    pairs = {
        "megadepth": lambda: tasks.megadepth_pairs(args.index, args.images),
        "scannet": lambda: tasks.scannet_pairs(args.index, args.images),
        "hpatches": lambda: tasks.hpatches_pairs(args.images),
        "pose": lambda: tasks.pose_pairs(args.pairs, args.images or args.pairs.parent),
    }[args.task]()

    output = args.output or Path("runs") / args.task
    options = {name: getattr(args, name) for name in ("variant", "precision", "threshold", "batch_size")}
    weights = load_weights(args.weights, preset=args.preset, align=args.align)
    results = evaluate(pairs, weights, protocol, output, **options)
    results["settings"] |= {"task": args.task, "weights": args.weights or "bundled"}
    if hosts.is_first():
        write_text(args.json or output / "results.json", json.dumps(results, indent=1))
        print(results_table(results, protocol.paper))
        print(f"The recall curve and the worst pairs are in {output}")
    hosts.wait_for_all("written")
