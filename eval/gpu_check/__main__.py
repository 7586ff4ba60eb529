"""Checks and times this machine's GPU, from a checkout that need not be installed.

python -m eval.gpu_check [PART ...] [--all] [-o runs/gpu] [--minutes 9] [--photos FOLDER] [--small]

It ends by one deadline, with the most useful figures first, and saves OUTPUT/check.json after each. A second run goes
on from there. --all adds every precision and head, whole runs of training and evaluation, and the tests. --small
shrinks everything, for a rehearsal on a CPU.

Figures take the card in turn, in one process. Meanwhile others compile the programs of later figures into its cache.
Those use the card briefly to tune, so a time is the median of many calls, and is taken again once they have ended.
"""

import argparse
import contextlib
import importlib.util
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from eval.gpu_check.plan import Figure, figures

VERSION = 2
# For ending the children and printing.
_SPARE_SECONDS = 5


def main() -> int:
    started, parts = time.monotonic(), list(dict.fromkeys(x.part for x in figures(True, False)))
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"only these, of {', '.join(parts)}")
    parser.add_argument("--all", action="store_true")
    parser.add_argument("-o", "--output", type=Path, default=Path("runs/gpu"))
    parser.add_argument("--cache", type=Path, default=Path("runs/gpu-cache"), help="of compiled programs")
    parser.add_argument("--minutes", type=float, default=9)
    parser.add_argument("--photos", type=Path, help="to make pairs from (default: scikit-image's)")
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--child", nargs="+", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"no part is called {unknown.pop()}")
    if args.child:
        return importlib.import_module("eval.gpu_check.worker").work(args, *args.child)
    plan = [x for x in figures(args.all or bool(args.parts), args.small) if x.part in (args.parts or parts)]
    missing = {name for x in plan for name in x.needs if not importlib.util.find_spec(name)}
    for name in sorted(missing):
        print(f"No {name} here, so skipping", ", ".join(sorted({x.part for x in plan if name in x.needs})), flush=True)
    plan = [x for x in plan if not missing & set(x.needs)]
    report = read(args)
    if report["version"] != VERSION or report["small"] != args.small:
        parser.error(f"{args.output} holds another kind of run; choose another folder with -o")
    _drive(args, plan, started + 60 * args.minutes - _SPARE_SECONDS)
    found = read(args)["figures"]
    failed, left = [x.name for x in plan if not found.get(x.name, {}).get("passed", True)], len(_to_do(plan, found))
    print(*(f"Failed: {name}" for name in failed), f"The figures are in {args.output / 'check.json'}", sep="\n")
    print(f"{left} of {len(plan)} are left: run this again to go on" if left else f"All {len(plan)} are done")
    return int(bool(failed) or left == len(plan))


def read(args: argparse.Namespace) -> dict[str, Any]:
    path = args.output / "check.json"
    return json.loads(path.read_text()) if path.exists() else {"version": VERSION, "small": args.small, "figures": {}}


def save(args: argparse.Namespace, report: dict[str, Any]) -> None:
    args.output.mkdir(parents=True, exist_ok=True)
    (draft := args.output / "check.json.part").write_text(json.dumps(report, indent=1))
    draft.replace(args.output / "check.json")


def _to_do(plan: list[Figure], found: dict[str, Any]) -> list[Figure]:
    return [figure for figure in plan if figure.name not in found]


def _drive(args: argparse.Namespace, plan: list[Figure], deadline: float) -> None:
    env = os.environ | {
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        "JAX_COMPILATION_CACHE_DIR": str(args.cache.absolute()),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    children: list[subprocess.Popen[bytes]] = []

    def start(role: str, some: list[Figure]) -> subprocess.Popen[bytes]:
        command = [sys.executable, "-m", "eval.gpu_check", *sys.argv[1:], "--child", role, *(x.name for x in some)]
        children.append(subprocess.Popen(command, env=env, start_new_session=True))
        return children[-1]

    def measure(role: str, some: list[Figure]) -> None:
        """A crash fails the figure that was being taken, and the rest go on in a new process."""
        while some and time.monotonic() < deadline:
            status, report = start(role, some).wait(deadline - time.monotonic()), read(args)
            if not status or not (name := report.pop("running", None)):
                return
            report["figures"][name] = {"passed": False, "error": f"its process ended with status {status}"}
            save(args, report)
            some = some[[x.name for x in some].index(name) + 1 :]

    # A figure that failed gets another try.
    to_do = _to_do(plan, {name: x for name, x in read(args)["figures"].items() if x.get("passed", True)})
    ahead, helpers = [x for x in to_do[1:] if x.ahead], min(len(os.sched_getaffinity(0)) // 2, 6)
    try:
        for number in range(min(helpers, len(ahead))):
            start("compile", ahead[number::helpers])
        compilers = list(children)
        measure(f"measure:{','.join(str(x.pid) for x in compilers)}", to_do)
        _end(compilers)
        measure("measure:", [x for x in plan if read(args)["figures"].get(x.name, {}).get("card_was_shared")])
    except subprocess.TimeoutExpired:
        print("Out of time")
    finally:
        _end(children)


def _end(children: list[subprocess.Popen[bytes]]) -> None:
    for child in children:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(child.pid, signal.SIGKILL)
        child.wait()


if __name__ == "__main__":
    sys.exit(main())
