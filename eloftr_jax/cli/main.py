"""Parses the command line, and turns bad input into one line of error."""

import argparse
import contextlib
import gc
import importlib
import importlib.metadata
import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from eloftr_jax.errors import InputError

COMMANDS = ("demo", "match", "convert", "prepare", "train", "eval", "reconstruct", "localize", "benchmark", "export")


def as_process() -> int:
    """`main`, without the garbage collector's many passes over JAX's modules as they load, and again at exit."""
    gc.set_threshold(50_000)
    status = main()
    gc.freeze()
    return status


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="eloftr", description="Efficient LoFTR: sub-pixel matches between photos.")
    parser.add_argument("--version", action="version", version=importlib.metadata.version("eloftr-jax"))
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    for name in COMMANDS:
        module = importlib.import_module(f"eloftr_jax.cli.{name}")
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    # argparse leaves over the key=value words that follow an option.
    args, rest = parser.parse_known_args(argv)
    if rest and (not hasattr(args, "overrides") or any(word.startswith("-") for word in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if rest:
        args.overrides += rest

    if isinstance(sys.stdout, io.TextIOWrapper):  # A name that the terminal cannot show is no reason to fail.
        sys.stdout.reconfigure(errors="backslashreplace")
    _keep_compiled_programs()
    try:
        return args.run(args) or 0
    except InputError as error:
        print(f"eloftr: error: {error}", file=sys.stderr)
    except OSError as error:
        print(f"eloftr: error: {error.filename or 'cannot go on'}: {error.strerror or error}", file=sys.stderr)
    except KeyboardInterrupt:
        print("eloftr: interrupted", file=sys.stderr)
        return 130
    return 1


def _keep_compiled_programs() -> None:
    """JAX reads these when it is imported. The user's own settings win."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "eloftr-jax"
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
