"""Compiles matching and the training step with XLA's real GPU compiler. Nothing is run, and cuDNN is not consulted.

python -m eval.speed.gpu [--cards h100 a100 v100] [--programs matching training poses] [--size 640x480] [--batch 1]

An H100's time is estimated as `roofline.py` says. With ELOFTR_KERNELS=mosaic, our kernels are counted as well.
"""

import argparse
import dataclasses
import os
import re
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

from eloftr_jax.benchmark.stages import program_bytes
from eloftr_jax.cli.options import size
from eloftr_jax.geometry import relative_pose
from eloftr_jax.io.files import write_text
from eloftr_jax.io.printing import format_table
from eloftr_jax.io.settings import read_settings
from eloftr_jax.matches import no_matches, with_padding
from eloftr_jax.model.config import CELL, Precision
from eloftr_jax.projects.bundled.training import TrainConfig
from eloftr_jax.training.step import AXIS
from eval.speed import roofline
from train import compilers


class Card(NamedTuple):
    capability: int
    cores: int
    ghz: float
    memory_gib: int
    bandwidth_gb: int
    l2_mib: int
    shared_kib: int
    precision: Precision  # a V100 has no bfloat16


CARDS = {
    "h100": Card(9, 132, 1.98, 80, 3352, 50, 227, "bfloat16"),
    "a100": Card(8, 108, 1.41, 40, 1555, 40, 163, "bfloat16"),
    "v100": Card(7, 80, 1.53, 32, 898, 6, 96, "float32"),
}
_LAUNCHES = ("fusion", "custom-call", "copy", "sort")


def mesh_of(name: str) -> jax.sharding.Mesh:
    card = CARDS[name]
    figures = {
        **{
            "core_count": card.cores,
            "fpus_per_core": 128 if card.capability > 8 else 64,
            "clock_rate_ghz": card.ghz,
            "l2_cache_size": card.l2_mib << 20,
        },
        **{"device_memory_size": card.memory_gib << 30, "memory_bandwidth": card.bandwidth_gb * 10**9},
        **{"threads_per_warp": 32, "threads_per_block_limit": 1024, "threads_per_core_limit": 2048},
        **{"block_dim_limit_x": 2**31 - 1, "block_dim_limit_y": 65535, "block_dim_limit_z": 65535},
        **dict.fromkeys(("shared_memory_per_core", "shared_memory_per_block_optin"), card.shared_kib << 10),
        **dict.fromkeys(("registers_per_core_limit", "registers_per_block_limit"), 65536),
        "shared_memory_per_block": 48 << 10,
    }
    device = " ".join(f"{key}: {value}" for key, value in figures.items())
    extension = "feature_extension: ACCELERATED_FEATURES" if card.capability > 8 else ""
    spec = f"gpu_device_info {{ {device} cuda_compute_capability {{ major: {card.capability} {extension} }} }}"
    spec += f' platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 10 }} device_description_str: "{name}"'
    jax.devices()  # Registers the plugin.
    devices = topologies.get_topology_desc(name, "cuda", target_config=spec, topology="1x1x1").devices
    return jax.sharding.Mesh(np.array(devices), (AXIS,))


def launches_and_waits(text: str) -> list[int]:
    """Kernels in the program, with a loop's counted once; and what would make the GPU wait for the host."""
    inner = set(re.findall(r" fusion\(.*calls=(%[\w.-]+)", text))
    lines = [
        line for part in re.split(r"\n(?=%|ENTRY)", text) if part.split()[0] not in inner for line in part.split("\n")
    ]
    kinds = Counter(found[1] for line in lines if (found := re.search(r"[})\]] ([a-z-]+)\(", line)))
    unbounded = sum(" while(" in line and "known_trip_count" not in line for line in lines)
    return [sum(kinds[kind] for kind in _LAUNCHES), kinds["conditional"] + unbounded]


def traced_poses(mesh: jax.sharding.Mesh, size: tuple[int, int], batch: int) -> Any:
    """From as many slots as matching gives."""
    found, K = with_padding([no_matches()] * batch, size[0] * size[1] // CELL**2), np.eye(3, dtype=np.float32)
    solve = jax.jit(
        lambda x, K: relative_pose(jax.random.key(0), x, K, K), in_shardings=jax.NamedSharding(mesh, jax.P())
    )
    return solve.trace(found, K)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cards", nargs="+", choices=CARDS, default=list(CARDS))
    parser.add_argument(
        "--programs", nargs="+", choices=["matching", "training", "poses"], default=["matching", "training"]
    )
    parser.add_argument("--size", type=size, metavar="WxH", help="(default: 640x480 to match, 832x832 to train)")
    parser.add_argument("--batch", type=int, metavar="N", help="pairs (default: 1 to match, 2 to train)")
    parser.add_argument("--model", choices=["full", "opt", "loftr"], default="full", help="to match with")
    parser.add_argument("--hlo", type=Path, metavar="DIR", help="write the compiled programs")
    args, rows = compilers.enter(parser, "cuda"), []
    recipe = read_settings(TrainConfig, "configs/megadepth.yaml")
    ours, dump = [], tempfile.TemporaryDirectory()
    os.environ["MOSAIC_GPU_DUMP_TO"] = dump.name

    def inside(call: roofline.Operation, inputs: list[roofline.Operation]) -> float:
        from eval.speed import disassembly

        ours.append(dict(zip(disassembly.HEADER, disassembly.counted(Path(dump.name), call, inputs), strict=True)))
        return ours[-1]["ms"]

    for card in args.cards:
        mesh, precision = mesh_of(card), CARDS[card].precision
        for name in args.programs:
            if name == "matching":
                traced = compilers.traced_matching(
                    mesh, args.size or (640, 480), args.batch or 1, precision, args.model
                )
            elif name == "poses":
                traced = traced_poses(mesh, args.size or (640, 480), args.batch or 1)
            else:
                data = dataclasses.replace(recipe.data, size=args.size or recipe.data.size)
                config = dataclasses.replace(recipe, precision=precision, data=data)
                traced = compilers.traced_step(mesh, config, args.batch or 2)
            # Tuning needs a card. Without it, Triton's one guess at a tiling fails on a product of the step, and of
            # LoFTR.
            options = {
                "xla_gpu_autotune_level": 0,
                "xla_gpu_enable_triton_gemm": name != "training" and args.model != "loftr",
            }
            started = time.process_time()
            program = traced.lower().compile(options)
            text, seconds = program.as_text(), time.process_time() - started
            estimate = roofline.milliseconds(text, inside) if card == "h100" else "-"
            rows.append(
                [
                    f"{card}, {name}, {precision}",
                    *launches_and_waits(text),
                    program_bytes(program) / 1e9,
                    seconds,
                    estimate,
                ]
            )
            if args.hlo:
                write_text(args.hlo / f"{card}-{name}.hlo", text)
    header = ["Compiled", "kernels", "waits for the host", "memory (GB)", "compile (core-seconds)", "estimate (ms)"]
    print(format_table(header, rows, decimals=2))
    if ours:
        print("", format_table(list(ours[0]), [list(row.values()) for row in ours], decimals=2), sep="\n")


if __name__ == "__main__":
    main()
