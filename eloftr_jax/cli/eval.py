"""Score weights on a pose or homography benchmark. The same command resumes."""

import argparse
import re
from pathlib import Path

from eloftr_jax.cli.options import (
    add_check_option,
    add_engine_options,
    add_host_options,
    add_model_options,
    add_overwrite_option,
    join_hosts,
)
from eloftr_jax.errors import InputError
from eloftr_jax.io.locations import locate

_TASKS = "megadepth", "scannet", "hpatches", "pose"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("task", nargs="?", metavar="TASK", help=f"{', '.join(_TASKS)}, or a prepared set")
    parser.add_argument("overrides", nargs="*", default=[], metavar="key=value", help="such as scoring.shuffles=3")
    parser.add_argument("--images", type=Path, metavar="DIR", help="the data set's folder")
    parser.add_argument("--index", type=Path, help="megadepth and scannet: the folder of index files")
    parser.add_argument("--pairs", type=Path, metavar="FILE", help="pose: a list of pairs with cameras and poses")
    parser.add_argument("--data", type=Path, metavar="SET", help="in place of a task: what `eloftr prepare` wrote")
    parser.add_argument(
        "--count", type=int, default=1500, metavar="N", help="of its pairs, at most (default: %(default)s)"
    )
    parser.add_argument("--config", type=Path, metavar="FILE", help="a protocol in place of the task's own")
    parser.add_argument(
        "--max-size", type=int, metavar="N", help="shrink to this long side, in place of the protocol's"
    )
    parser.add_argument(
        "--estimator",
        choices=["ransac", "lo-ransac", "jax"],
        help="OpenCV's (default), PoseLib's, or ours on the devices",
    )
    parser.add_argument("--workers", type=int, metavar="N", help="threads that load and estimate (default: one a core)")
    parser.add_argument("-o", "--output", type=Path, metavar="DIR", help="for cache and pictures (default: runs/TASK)")
    parser.add_argument("--json", type=Path, metavar="FILE", help="the results (default: results.json in the output)")
    add_overwrite_option(parser)
    add_check_option(parser)
    add_engine_options(add_model_options(parser, several=True))
    add_host_options(parser)


def run(args: argparse.Namespace) -> None:
    task, data, weights, overrides = _sorted_words(args)
    join_hosts(args)
    from eloftr_jax.evaluation.protocol import read_protocol
    from eloftr_jax.evaluation.report import results_table, times_table
    from eloftr_jax.projects.bundled.protocol import Protocol
    from eloftr_jax.runtime import hosts
    from eloftr_jax.scoring import evaluate

    flags = [f"scoring.estimator={args.estimator}"] if args.estimator else []
    flags += [] if args.search is None else [f"matching.search={args.search}"]
    if args.max_size is not None:
        flags += ["resize.size=", "resize.short_side=", "resize.long_side=", f"resize.max_size={args.max_size}"]
    names = "images", "pairs", "index", "config", "overwrite", "variant", "precision", "threshold", "preset", "align"
    options = {name: getattr(args, name) for name in (*names, "batch_size", "workers", "count")}
    output, methods = (
        args.output or Path("runs") / (task or "eval"),
        weights if len(weights) > 1 else next(iter(weights), None),
    )
    results = evaluate(
        methods, task, data=data, overrides=flags + overrides, output=output, json_path=args.json, **options
    )
    if hosts.is_first():
        print(results_table(results, read_protocol(Protocol, task or "pose", args.config, flags + overrides).paper))
        print(f"\n{times_table(results)}\nThe results and the worst pairs are in {output}")


def _sorted_words(args: argparse.Namespace) -> tuple[str | None, Path | str | None, list[str], list[str]]:
    """The task or the set, the weights and the overrides.

    --weights takes all words after it, which can be any of those.
    """
    words, weights = [*filter(None, [args.task]), *args.overrides], list(args.weights or [])
    for word in weights[1:]:
        if re.match(r"(resize|matching|scoring|paper)(\.\w+)?=", word) or (word in _TASKS and not {*words} & {*_TASKS}):
            words.append(word)
            weights.remove(word)
    named = [word for word in words if "=" not in word]
    overrides, task = [word for word in words if "=" in word], next((word for word in named if word in _TASKS), None)
    data = args.data or next((word for word in named if word != task and locate(word).is_dir()), None)
    if len(named) + bool(args.data) != 1 or not (task or data):
        raise InputError(f"name one task ({', '.join(_TASKS)}) or one prepared set; settings are key=value")
    return task, data, weights, overrides
