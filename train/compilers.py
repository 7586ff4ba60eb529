"""Runs a recipe with the real TPU or GPU compiler, on a machine that has neither.

Once libtpu can be imported, every start of JAX looks for a TPU and may ask the cloud's metadata address. So each
compiler is installed outside the environment, and seen only by a child that is told not to look.
"""

import argparse
import dataclasses
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies

from eloftr_jax.benchmark.stages import program_bytes
from eloftr_jax.data.pair import Pair, View
from eloftr_jax.model.calls import match
from eloftr_jax.model.config import Precision
from eloftr_jax.ops.target import compiling_for
from eloftr_jax.projects.bundled.config import ModelConfig
from eloftr_jax.projects.bundled.training import TrainConfig
from eloftr_jax.projects.loftr import checkpoints as loftr
from eloftr_jax.training.optimizer import make_optimizer, make_schedule
from eloftr_jax.training.step import AXIS, new_state, step_of
from eloftr_jax.weights.layout import zero_weights
from eloftr_jax.weights.resident import resident_types

_CHILD = {
    "JAX_PLATFORMS": "cpu",
    "JAX_ENABLE_COMPILATION_CACHE": "false",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
}
_PACKAGES = {
    "libtpu": ["libtpu==0.0.42.*"],
    "cuda": [
        f"jax-cuda12-pjrt=={jax.__version__}",
        f"jax-cuda12-plugin=={jax.__version__}",
        "nvidia-cuda-nvcc-cu12",
        "nvidia-cuda-nvdisasm",
    ],
}
COST_HEADER = ["memory (GB)", "GFLOP", "bytes moved (GB)", "compile (core-minutes)"]


def enter(parser: argparse.ArgumentParser, compiler: str = "libtpu") -> argparse.Namespace:
    """Returns the arguments in the child. The parent waits for it, and exits."""
    parser.add_argument(
        f"--{compiler}", type=Path, default=Path("runs", compiler), help="where it is, or will be, installed"
    )
    args = parser.parse_args()
    if os.environ.get("ELOFTR_COMPILER"):
        return args
    folder = vars(args)[compiler]
    if not any(folder.glob("*.dist-info")):
        install = ["pip", "install", "--quiet", "--no-deps", "--target", str(folder), *_PACKAGES[compiler]]
        subprocess.run([sys.executable, "-m", *install], check=True)
    for tool in folder.glob("nvidia/cu*[0-9]/bin/nvdisasm"):  # Mosaic looks for it beside ptxas.
        if not (wanted := folder / "nvidia/cuda_nvcc/bin/nvdisasm").exists():
            wanted.hardlink_to(tool)
    env = os.environ | _CHILD | {"ELOFTR_COMPILER": compiler, "PYTHONPATH": str(folder.absolute())}
    env |= {"CUDA_ROOT": str(folder.absolute() / "nvidia/cuda_nvcc")} if compiler == "cuda" else {}
    sys.exit(subprocess.run([sys.executable, *sys.orig_argv[1:]], env=env, check=False).returncode)


def v5e_mesh(chips: int, axis: str = AXIS) -> jax.sharding.Mesh:
    devices = topologies.get_topology_desc(platform="tpu", topology_name="v5e:2x2").devices
    return jax.sharding.Mesh(np.array(devices[:chips]), (axis,))


def traced_matching(
    mesh: jax.sharding.Mesh, size: tuple[int, int], batch: int, precision: Precision, model: str = "full"
) -> Any:
    """A variant of the paper's network, or "loftr", on one chip, with its weights as `Matcher` keeps them."""
    config = dataclasses.replace(loftr.config() if model == "loftr" else ModelConfig(), fused=True)
    whole, weights = jax.NamedSharding(mesh, jax.P()), zero_weights(config)
    image = jax.ShapeDtypeStruct((batch, size[1], size[0]), np.float32, sharding=whole)
    with _on(mesh):
        return jax.jit(partial(match, precision=precision, variant="opt" if model == "opt" else "full")).trace(
            resident_types(weights, precision, whole), image, image
        )


@contextmanager
def _on(mesh: jax.sharding.Mesh) -> Iterator[None]:
    """Traces the very program that a process on that accelerator would."""
    with compiling_for(mesh.devices.flat[0].platform), jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        yield


def traced_step(mesh: jax.sharding.Mesh, config: TrainConfig, pairs: int) -> Any:
    """What `pmap` builds, which needs devices that exist. `pairs` is for each chip, in each accumulated part."""
    optimizer = make_optimizer(config, make_schedule(config, pairs_per_epoch=36800))
    state = jax.eval_shape(partial(new_state, optimizer=optimizer), zero_weights(config.model))

    def field(dtype: type, *shape: int) -> Any:
        return jax.ShapeDtypeStruct((config.accumulate * mesh.size * pairs, *shape), dtype)

    width, height = config.data.size
    view = View(
        field(np.uint8, height, width), field(np.float32, height, width), field(np.float32, 3, 3), field(np.int32, 2)
    )
    step, specs = step_of(config, optimizer), (jax.P(), jax.P(AXIS))
    mapped = jax.shard_map(step, mesh=mesh, in_specs=specs, out_specs=jax.P(), check_vma=False)
    placed = tuple(jax.NamedSharding(mesh, spec) for spec in specs)
    batch = Pair(view, view, field(np.float32, 4, 4), field(np.int32))
    with _on(mesh):
        return jax.jit(mapped, in_shardings=placed, donate_argnums=0).trace(state, batch)


def compile_for_tpu(traced: Any) -> tuple[str, list[float]]:
    """The program, and its costs on one chip. The compiler counts the body of a loop once, however often it runs."""
    started = time.process_time()
    program = traced.lower().compile()
    minutes, counted = (time.process_time() - started) / 60, program.cost_analysis()
    return program.as_text(), [
        program_bytes(program) / 1e9,
        counted["flops"] / 1e9,
        counted["bytes accessed"] / 1e9,
        minutes,
    ]
