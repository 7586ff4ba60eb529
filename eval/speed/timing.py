"""Times rivals interleaved, so that a machine's changing load falls on all of them alike."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any


def interleaved(
    rivals: Mapping[str, Callable[..., Any]], inputs: Callable[[int], tuple[Any, ...]], turns: int
) -> dict[str, tuple[float, Any]]:
    """Each rival's median seconds and last result. Every round has fresh inputs, and an untimed one comes first."""
    seconds: dict[str, list[float]] = {name: [] for name in rivals}
    results = {}
    for turn in range(1 + turns):
        arguments = inputs(turn)
        for name, rival in rivals.items():
            time.sleep(0.2)  # The last rival's threads spin for a while.
            started = time.perf_counter()
            results[name] = rival(*arguments)
            seconds[name].append(time.perf_counter() - started)
    return {name: (statistics.median(seconds[name][1:]), results[name]) for name in rivals}
