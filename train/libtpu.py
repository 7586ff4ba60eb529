"""Runs a recipe with the real TPU compiler, on a machine that has no TPU.

Once libtpu can be imported, every start of JAX looks for a TPU and may ask the cloud's metadata
address. So it is installed outside the environment, and seen only by a child that is told not to look.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies

from eloftr_jax.evaluation.stages import program_bytes

_CHILD = {
    "JAX_PLATFORMS": "cpu",
    "ELOFTR_KERNELS": "off",  # Traces the very program that a process on the accelerator would.
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
}
COST_HEADER = ["memory (GB)", "GFLOP", "bytes moved (GB)"]


def enter(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """Returns the arguments in the child. The parent waits for it, and exits."""
    parser.add_argument("--libtpu", type=Path, default=Path("runs/libtpu"), help="where it is, or will be, installed")
    args = parser.parse_args()
    if os.environ.get("ELOFTR_LIBTPU"):
        return args
    if not (args.libtpu / "libtpu").is_dir():
        install = ["pip", "install", "--quiet", "--no-deps", "--target", str(args.libtpu), "libtpu==0.0.42.*"]
        subprocess.run([sys.executable, "-m", *install], check=True)
    env = os.environ | _CHILD | {"ELOFTR_LIBTPU": "1", "PYTHONPATH": str(args.libtpu.absolute())}
    sys.exit(subprocess.run([sys.executable, *sys.orig_argv[1:]], env=env, check=False).returncode)


def v5e_mesh(chips: int, axis: str) -> jax.sharding.Mesh:
    devices = topologies.get_topology_desc(platform="tpu", topology_name="v5e:2x2").devices
    return jax.sharding.Mesh(np.array(devices[:chips]), (axis,))


def costs(program: jax.stages.Compiled) -> list[float]:
    """For one chip. The compiler counts the body of a loop once, however often it runs."""
    counted: Any = program.cost_analysis()
    return [program_bytes(program) / 1e9, counted["flops"] / 1e9, counted["bytes accessed"] / 1e9]
