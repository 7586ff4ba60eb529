"""An estimate of what our Mosaic kernels cost on an H100, counted from the machine code that the compiler dumps.

A group is four warps, one on each of a core's schedulers. A turn of its main loop takes the tensor cores for half a
cycle per column of each product, and the schedulers for a cycle per instruction or eight per exponential, whichever is
more. Groups on one core overlap the two, but no group overlaps itself, and each barrier stalls it for 30 cycles. A
block takes two more turns to start and end, and blocks run in whole waves. The time is that, or the L2 traffic's if
longer.
"""

import math
import re
from pathlib import Path
from typing import Any

from eloftr_jax.ops.gpu import pixels, rows
from eval.speed.roofline import Operation

_CYCLES_PER_MS, _L2_BYTES_PER_MS = 1.755e6, 5.5e9
_SHARED_BYTES, _REGISTERS = 233472, 65536
HEADER = ["Kernel", "registers", "spilled bytes", "blocks on a core", "waves", "loop", "barriers", "L2 (GB)", "ms"]


def counted(folder: Path, call: Operation, inputs: list[Operation]) -> list[Any]:
    """A row under `HEADER`. `folder` is MOSAIC_GPU_DUMP_TO."""
    name = call.find(r"/(rows_sum|rows_best|pixels)/")

    def dumped(suffix: str) -> str:
        return max(folder.glob(f"{name}_*.{suffix}"), key=lambda path: path.stat().st_mtime).read_text()

    def number(pattern: str, suffix: str) -> int:
        return int(re.findall(pattern, dumped(suffix))[0])

    registers, spilled = number(r"Used (\d+) registers", "ptxas"), number(r"(\d+) bytes spill stores", "ptxas")
    threads, shared = number(r"\.maxntid (\d+)", "ptx"), number(r"smem_scratch_bytes=(\d+)", "resources.txt")
    together = min(_SHARED_BYTES // (shared + 1024), _REGISTERS // (threads * -(-registers // 8) * 8))
    traffic, (count, *_) = sum(x.sizes[0] for x in inputs) + sum(call.sizes), inputs[0].shape
    if name == "pixels":
        groups, turns = 1, pixels.group_of(count)
        blocks = count // turns
    else:
        parts, per_part = call.shape[0], inputs[0].shape[1] // (rows.GROUPS * rows.ROWS)
        columns = rows.columns_a_step(int(inputs[0].sizes[0] / math.prod(inputs[0].shape)))
        groups, blocks, turns = rows.GROUPS, count * parts * per_part, inputs[1].shape[1] // (parts * columns)
        traffic += (per_part - 1) * inputs[1].sizes[0] + (parts - 1) * inputs[0].sizes[0]
    loop = main_loop(dumped("sass_ctrl"))
    tensor = sum(int(x[1]) / 2 for line in loop if (x := re.search(r"HGMMA\.64x(\d+)", line)))
    issue = max(len(loop), 8 * sum("MUFU" in line for line in loop))
    barriers, waves = sum("BAR.SYNC" in line for line in loop), -(-blocks // (rows.CORES * together))
    turn = max(together * groups * max(tensor, issue), tensor + issue + 30 * barriers)
    ms = max(waves * (turns + 2) * turn / _CYCLES_PER_MS, traffic / _L2_BYTES_PER_MS)
    return [name, registers, spilled, together, waves, len(loop), barriers, traffic / 1e9, ms]


def main_loop(sass: str) -> list[str]:
    """The instructions of the shortest loop that holds all the products."""
    places: dict[str, int] = {}
    code: list[str] = []
    for line in sass.splitlines():
        if label := re.match(r"\s*(\.L_\w+):", line):
            places[label[1]] = len(code)
        elif re.search(r"/\*[0-9a-f]{4,5}\*/", line):
            code.append(line)
    products = [number for number, line in enumerate(code) if "HGMMA" in line]
    jumps = [(places[x[1]], end) for end, line in enumerate(code) if (x := re.search(r"BRA `\((\.L_\w+)\)", line))]
    start, end = min((x for x in jumps if x[0] <= products[0] and x[1] > products[-1]), key=lambda x: x[1])
    return code[start : end + 1]
