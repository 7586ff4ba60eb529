"""Train from a YAML config. The same command resumes."""

import argparse
from pathlib import Path

from eloftr_jax.cli.options import (
    add_check_option,
    add_host_options,
    add_import_option,
    add_overwrite_option,
    join_hosts,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, help="such as configs/smoke.yaml")
    parser.add_argument("--workdir", type=Path, required=True, metavar="DIR", help="for checkpoints, logs and weights")
    parser.add_argument("overrides", nargs="*", default=[], metavar="key=value", help="such as data.path=photos")
    parser.add_argument(
        "--stopped-status", type=int, default=0, metavar="N", help="to exit with if a signal stops the run"
    )
    add_import_option(parser)
    add_overwrite_option(parser)
    add_check_option(parser)
    add_host_options(parser)


def run(args: argparse.Namespace) -> int:
    join_hosts(args)
    from eloftr_jax.learning import train
    from eloftr_jax.runtime import hosts

    weights, _ = train(args.config, args.workdir, overrides=args.overrides, overwrite=args.overwrite)
    # All leave together, since a host whose coordinator has gone aborts.
    if hosts.leave() and weights:
        print(f"Wrote {weights}")
    return 0 if weights else args.stopped_status
