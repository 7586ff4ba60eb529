"""Reads each step's metrics a little late, so that the devices always have the next steps queued."""

import time
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from eloftr_jax.errors import InputError
from eloftr_jax.inference import hosts
from eloftr_jax.training.config import TrainConfig
from eloftr_jax.training.losses import Metrics
from eloftr_jax.training.report import Report

LAG = 2


class Monitor:
    """All hosts read the same values at the same step, and so decide alike."""

    def __init__(self, config: TrainConfig, workdir: Path, report: Report, last_step: int) -> None:
        self._config, self._workdir, self._report, self._last_step = config, workdir, report, last_step
        self._unread: deque[tuple[int, Metrics]] = deque()
        self._recent: list[dict[str, Any]] = []
        self._clock = time.monotonic()
        # Some host has been asked to stop.
        self.stopping = False

    def add(self, step: int, metrics: Metrics, wait: bool) -> None:
        self._unread.append((step, metrics))
        self.catch_up(0 if wait else LAG)

    def catch_up(self, lag: int = 0) -> None:
        while len(self._unread) > lag:
            step, metrics = self._unread.popleft()
            self._read(step, hosts.local_copy(metrics))

    def _read(self, step: int, metrics: dict[str, Any]) -> None:
        self._report.advance()
        if metrics.pop("skipped_in_a_row") >= self._config.max_skipped:
            raise InputError(
                f"{self._workdir}: stopped at step {step} after {self._config.max_skipped} non-finite steps in a row; "
                "lower optimizer.learning_rate or use precision=float32. The last checkpoint is kept"
            )
        self.stopping |= bool(metrics.pop("stop"))
        latest = {name: float(metrics.pop(name)) for name in ("skipped", "learning_rate")}
        self._recent.append(metrics)
        if step % self._config.log_every == 0 or step == self._last_step:
            finite = [values for values in self._recent if np.isfinite(list(values.values())).all()]
            means = {name: float(np.mean([values[name] for values in finite])) for name in metrics if finite}
            speed = len(self._recent) * self._config.batch_size / (time.monotonic() - self._clock)
            self._report.scalars(step, "train", means | latest | {"pairs_per_second": speed})
            self._clock, self._recent = time.monotonic(), []
