"""Reads each step's metrics a little late, so that the devices always have the next steps queued."""

from collections import deque
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from eloftr_jax.errors import InputError
from eloftr_jax.runtime import hosts
from eloftr_jax.runtime.stopwatch import Stopwatch
from eloftr_jax.training.config import TrainConfig
from eloftr_jax.training.objective import Metrics

LAG = 2
# A run stops if this many pairs at its start have no truth.
_PATIENCE = 200

Row = dict[str, float]


class NotFinite(Exception):
    """Too many steps in a row were. It holds the first of them, with its metrics and this host's batch."""


class Monitor:
    """All hosts read the same values at the same step, and so decide alike."""

    def __init__(self, config: TrainConfig, steps: range, watch: Stopwatch, flops: float, needs_truth: bool) -> None:
        self._config, self._steps, self._watch, self._flops = config, steps, watch, flops
        self._unread: deque[tuple[int, Metrics, Callable[[Row], None] | None, Any]] = deque()
        self._broken: NotFinite | None = None
        self._recent: list[dict[str, Any]] = []
        self._untaught = needs_truth and not steps.start
        # Steps, with the times at their ends: where timing began, and the last that was logged.
        self._began = self._logged = steps.start, watch.lap()
        # Some host has been asked to stop.
        self.stopping = False

    @property
    def is_troubled(self) -> bool:
        """Whether the last step that was read was not finite."""
        return self._broken is not None

    def add(self, step: int, metrics: Metrics, log: Callable[[Row], None] | None, batch: Any = None) -> None:
        """Once this step is read, `log` gets the means since the last time."""
        self._unread.append((step, metrics, log, batch))
        self.catch_up(min(LAG, self._config.max_skipped - 1))

    def catch_up(self, lag: int = 0) -> None:
        while len(self._unread) > lag:
            step, metrics, log, batch = self._unread.popleft()
            self._read(step, hosts.local_copy(metrics), batch)
            row = self._means() | self._speed(step) if log else {}
            if step == self._steps.start + 1:  # The first step also loads the program, and warms up.
                self._began = self._logged = step, self._watch.lap()
            if log:
                log(row)
                self._recent = []

    def _read(self, step: int, metrics: dict[str, Any], batch: Any) -> None:
        if not (in_a_row := metrics.pop("skipped_in_a_row")):
            self._broken = None
        elif self._broken is None:
            self._broken = NotFinite(step, dict(metrics), batch)
        if self._broken and in_a_row >= self._config.max_skipped:
            raise self._broken
        self._untaught &= not metrics["with_truth"]
        if self._untaught and ((seen := step * self._config.batch_size) >= _PATIENCE or step == self._steps.stop):
            raise InputError(
                f"none of the first {seen} pairs has a true match, so there is nothing to learn; check their depth, "
                "poses or flow. Pairs with only a pose need loss.epipolar_weight"
            )
        self.stopping |= bool(metrics.pop("stop"))
        self._recent.append(metrics)

    def _means(self) -> Row:
        finite = [values for values in self._recent if np.isfinite(list(values.values())).all()]
        names = sorted(self._recent[-1], key=lambda name: name != "loss") if finite else []
        means = {name: float(np.mean([values[name] for values in finite])) for name in names}
        return means | {"skipped": float(self._recent[-1]["skipped"])}

    def _speed(self, step: int) -> Row:
        (first, start), (last, before), now = self._began, self._logged, self._watch.lap()
        self._logged = step, now
        waited, worked = (max(now[part] - before[part], 1e-9) for part in ("data", "other"))
        pairs = (step - last) * self._config.batch_size / (waited + worked)
        each = sum(now[part] - start[part] for part in ("data", "other", "validation")) / (step - first)
        peaks = [(device.memory_stats() or {}).get("peak_bytes_in_use", 0) for device in jax.local_devices()]
        return {
            "pairs_per_second": pairs,
            "tflops_per_device": pairs * self._flops / jax.device_count() / 1e12,
            "data_wait": waited / (waited + worked),
            **({"peak_gb": max(peaks) / 1e9} if any(peaks) else {}),
            "seconds_left": max(each, 0) * (self._steps.stop - step),
        }
