"""Checks and times this machine's GPU, from a checkout that need not be installed.

python -m eval.gpu_check [PART ...] [-o runs/gpu] [--photos FOLDER] [--small]

Each part is a process of its own, is ended after 470 seconds, and saves its JSON after every figure. --small shrinks
everything, for a rehearsal on a CPU.
"""

import argparse
import importlib
import json
import os
import subprocess
import sys
import time
import traceback
from pathlib import Path

from eloftr_jax.io.files import write_text

VERSION = 1
_SECONDS = 470
# Each part's module and function, and its ELOFTR_KERNELS.
PARTS = {
    "agreement": ("agreement", "with_cpu", ""),
    "agreement-mosaic": ("agreement", "with_cpu", "mosaic"),
    "times": ("times", "of_matching", ""),
    "times-mosaic": ("times", "of_matching", "mosaic"),
    "times-no-cudnn": ("times", "of_matching", "no-cudnn"),
    "step": ("times", "of_step", ""),
    "authors": ("authors", "of_matching", ""),
    "authors-step": ("authors", "of_step", ""),
    "profile": ("times", "of_kernels", ""),
    "profile-mosaic": ("times", "of_kernels", "mosaic"),
    "training": ("runs", "training", ""),
    "eval": ("runs", "evaluation", ""),
    "tests": ("runs", "tests", ""),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)} (default: all)")
    parser.add_argument("-o", "--output", type=Path, default=Path("runs/gpu"))
    parser.add_argument("--photos", type=Path, help="to make pairs from (default: scikit-image's)")
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"no part is called {unknown.pop()}")
    if args.child:
        return _run(args.child, args)
    outcomes = {}
    for name in args.parts or PARTS:
        env = os.environ | {"ELOFTR_KERNELS": PARTS[name][2], "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        command = [sys.executable, "-m", "eval.gpu_check", *sys.argv[1:], "--child", name]
        try:
            status = subprocess.run(command, env=env, timeout=_SECONDS, check=False).returncode
            outcomes[name] = "failed" if status else "passed"
        except subprocess.TimeoutExpired:
            outcomes[name] = "out of time"
    print(*(f"{name}: {outcome}" for name, outcome in outcomes.items()), f"The figures are in {args.output}", sep="\n")
    return int(set(outcomes.values()) != {"passed"})


def _run(name: str, args: argparse.Namespace) -> int:
    """A part yields named figures. One whose "passed" is false fails it, but the rest still come."""
    report: dict = {"version": VERSION, "part": name, "small": args.small, "finished": False, "figures": {}}
    started, (module, function, _) = time.monotonic(), PARTS[name]

    def save() -> None:
        write_text(args.output / f"{name}.json", json.dumps(report | {"seconds": time.monotonic() - started}, indent=1))

    save()
    try:
        import jax

        from eloftr_jax.benchmark.machine import versions

        report |= {"device": jax.devices()[0].device_kind, "versions": versions()}
        if jax.default_backend() != "gpu" and not args.small:
            raise RuntimeError("JAX finds no GPU; --small rehearses without one")
        for key, figures in getattr(importlib.import_module(f"eval.gpu_check.{module}"), function)(args):
            print(f"{name}: {key}: {figures}", flush=True)
            report["figures"][key] = figures
            save()
        report["finished"] = True
    except Exception:
        report["error"] = traceback.format_exc()
        print(report["error"], file=sys.stderr)
    save()
    return int(not (report["finished"] and all(x.get("passed", True) for x in report["figures"].values())))


if __name__ == "__main__":
    sys.exit(main())
