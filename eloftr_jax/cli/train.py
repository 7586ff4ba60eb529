"""Train from a YAML config. The same command resumes."""

import argparse
from pathlib import Path

from eloftr_jax.cli.options import add_host_options, join_hosts


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, help="such as configs/smoke.yaml")
    parser.add_argument("--workdir", type=Path, required=True, metavar="DIR", help="for checkpoints, logs and weights")
    parser.add_argument("overrides", nargs="*", default=[], metavar="key=value", help="such as data.path=photos")
    parser.add_argument(
        "--stopped-status", type=int, default=0, metavar="N", help="to exit with if a signal stops the run"
    )
    add_host_options(parser)


def run(args: argparse.Namespace) -> int:
    from eloftr_jax.io.settings import read_settings
    from eloftr_jax.training.config import TrainConfig

    config = read_settings(TrainConfig, args.config, args.overrides)
    join_hosts(args)
    from eloftr_jax.training.loop import train

    weights = train(config, args.workdir)
    if weights:
        print(f"Wrote {weights}")
    return 0 if weights else args.stopped_status
