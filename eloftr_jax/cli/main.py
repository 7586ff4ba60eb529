"""Parses the command line, and turns bad input into one line of error."""

import argparse
import contextlib
import gc
import importlib
import io
import os
import re
import sys
import time
import traceback
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from eloftr_jax import __version__
from eloftr_jax.cli.options import has_hosts
from eloftr_jax.data.checking import checks
from eloftr_jax.errors import InputError, InputWarning
from eloftr_jax.io.locations import cache_folder, is_url, locate

COMMANDS = ("demo", "match", "convert", "prepare", "train", "eval", "reconstruct", "localize", "benchmark", "export")


def as_process() -> int:
    """`main`, without the garbage collector's many passes over JAX's modules as they load, and again at exit."""
    gc.set_threshold(50_000)
    try:
        status = main()
    except Exception:
        if not _has_joined():
            raise
        traceback.print_exc()
        status = 1
    if status and _has_joined():
        # JAX would wait for the other hosts to finish, while they wait for this one. They get a moment to speak too.
        sys.stdout.flush()
        time.sleep(2)
        os._exit(status)
    gc.freeze()
    return status


def _has_joined() -> bool:
    return "jax" in sys.modules and sys.modules["jax"].distributed.is_initialized()


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="eloftr", description="Efficient LoFTR: sub-pixel matches between photos.")
    parser.add_argument("--version", action="version", version=__version__)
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
    return args


def main(argv: Sequence[str] | None = None) -> int:
    args = parse(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name that the terminal cannot show is no reason to fail.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        # `Path` has mangled any URL.
        vars(args).update({name: locate(value) for name, value in vars(args).items() if isinstance(value, Path)})
        _keep_compiled_programs(args)
        with _warnings_as_lines(), checks(not getattr(args, "no_check", False)):
            _import(getattr(args, "imports", []))
            return args.run(args) or 0
    except InputError as error:
        print(f"eloftr: error: {error}", file=sys.stderr)
    except OSError as error:
        print(f"eloftr: error: {error.filename or 'cannot go on'}: {error.strerror or error}", file=sys.stderr)
    except KeyboardInterrupt:
        print("eloftr: interrupted", file=sys.stderr)
        return 130
    except (RuntimeError, ValueError) as error:
        if not (_has_joined() and re.search("gloo|nccl|coordination|connection", str(error), re.IGNORECASE)):
            raise
        print(
            f"eloftr: error: another host has stopped; run the same command on all to resume ({str(error)[:200]})",
            file=sys.stderr,
        )
    return 1


def _import(modules: Sequence[str]) -> None:
    if modules and "" not in sys.path:  # As under `python -m`, the user's own folder is searched.
        sys.path.append("")
    for name in modules:
        try:
            importlib.import_module(name)
        except (ImportError, TypeError, ValueError) as error:
            raise InputError(f"--import {name}: {error}") from None


@contextlib.contextmanager
def _warnings_as_lines() -> Iterator[None]:
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *rest: Any) -> None:
            if issubclass(category, InputWarning):
                print(f"eloftr: warning: {message}", file=sys.stderr)
            else:
                usual(message, category, *rest)

        warnings.showwarning = show  # type: ignore[assignment]
        yield


def _keep_compiled_programs(args: argparse.Namespace) -> None:
    """JAX reads these when it is imported. The user's own settings win."""
    # Only the first host writes the cache, so it has to lie where the others can read it.
    shared = getattr(args, "workdir", None) if has_hosts(args) else None
    folder = shared / "compiled" if shared else cache_folder()
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
        if is_url(folder) or os.access(folder, os.W_OK):
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
