"""A process of the check: it takes some figures, or only compiles their programs."""

import argparse
import importlib
import os
import time
import traceback
from pathlib import Path

import jax

from eval.gpu_check.__main__ import read, save
from eval.gpu_check.plan import figures

_TIMED = {"times", "authors", "profile", "step", "authors-step"}


def work(args: argparse.Namespace, role: str, *names: str) -> int:
    """`role` is "compile", or "measure:" and the ids of the processes that compile."""
    if jax.default_backend() != "gpu" and not args.small:
        print("JAX finds no GPU; --small rehearses without one")
        return 1
    plan, args.only_compile = {figure.name: figure for figure in figures(True, args.small)}, role == "compile"
    for name in names:
        figure, started = plan[name], time.monotonic()
        os.environ["ELOFTR_KERNELS"] = figure.kernels
        if not args.only_compile:
            save(args, read(args) | {"running": name, "device": jax.devices()[0].device_kind, "jax": jax.__version__})
        shared = figure.part in _TIMED and any(map(_is_running, role.partition(":")[2].split(",")))
        try:
            module, function = figure.function.split(".")
            found = getattr(importlib.import_module(f"eval.gpu_check.{module}"), function)(args, **figure.settings)
        except Exception:
            found, shared = {"passed": False, "error": traceback.format_exc()}, False
        if not args.only_compile:
            (report := read(args)).pop("running")
            report["figures"][name] = found | {"seconds": time.monotonic() - started, "card_was_shared": shared}
            save(args, report)
            print(f"{name}: {found}", flush=True)
    return 0


def _is_running(pid: str) -> bool:
    """The parent has not waited for it yet, so one that has ended is a zombie."""
    return bool(pid) and Path("/proc", pid, "stat").read_text().rpartition(")")[2].split()[0] != "Z"
