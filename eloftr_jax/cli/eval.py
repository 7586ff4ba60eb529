"""Score weights on a pose or homography benchmark. The same command resumes."""

import argparse
import re
from pathlib import Path

from eloftr_jax.cli.options import (
    add_engine_options,
    add_host_options,
    add_model_options,
    add_overwrite_option,
    join_hosts,
)
from eloftr_jax.errors import InputError

_TASKS = "megadepth", "scannet", "hpatches", "pose"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("task", nargs="?", metavar="TASK", help=", ".join(_TASKS))
    parser.add_argument("overrides", nargs="*", default=[], metavar="key=value", help="such as scoring.shuffles=3")
    parser.add_argument("--images", type=Path, metavar="DIR", help="the data set's folder")
    parser.add_argument("--index", type=Path, help="megadepth and scannet: the folder of index files")
    parser.add_argument("--pairs", type=Path, metavar="FILE", help="pose: a pair list in SuperGlue's form")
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
    add_engine_options(add_model_options(parser, several=True))
    add_host_options(parser)


def run(args: argparse.Namespace) -> None:
    task, weights, overrides = _sorted_words(args)
    join_hosts(args)
    from eloftr_jax.evaluation.evaluate import evaluate
    from eloftr_jax.evaluation.protocol import read_protocol
    from eloftr_jax.evaluation.report import results_table, times_table
    from eloftr_jax.inference import hosts

    flags = [f"scoring.estimator={args.estimator}"] if args.estimator else []
    flags += [] if args.search is None else [f"matching.search={args.search}"]
    if args.max_size is not None:
        flags += ["resize.size=", "resize.short_side=", "resize.long_side=", f"resize.max_size={args.max_size}"]
    names = "images", "pairs", "index", "config", "overwrite", "variant", "precision", "threshold", "preset", "align"
    options = {name: getattr(args, name) for name in (*names, "batch_size", "workers")}
    output, methods = args.output or Path("runs") / task, weights if len(weights) > 1 else next(iter(weights), None)
    results = evaluate(methods, task, overrides=flags + overrides, output=output, json_path=args.json, **options)
    if hosts.is_first():
        print(results_table(results, read_protocol(task, args.config, flags + overrides).paper))
        print(f"\n{times_table(results)}\nThe recall curve and the worst pairs are in {output}")


def _sorted_words(args: argparse.Namespace) -> tuple[str, list[str], list[str]]:
    """The task, the weights and the overrides. --weights takes all words after it, which can be any of the three."""
    words, weights = [*filter(None, [args.task]), *args.overrides], list(args.weights or [])
    for word in weights[1:]:
        if re.match(r"(resize|matching|scoring|paper)(\.\w+)?=", word) or (word in _TASKS and not {*words} & {*_TASKS}):
            words.append(word)
            weights.remove(word)
    if not (task := next((word for word in words if word in _TASKS), None)):
        raise InputError(f"name a task: {', '.join(_TASKS)}")
    words.remove(task)
    return task, weights, words
