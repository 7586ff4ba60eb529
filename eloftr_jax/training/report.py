"""What a run shows: lines of text, the same as JSON Lines, and TensorBoard's scalars, pictures and traces."""

import datetime
import json
import math
import tempfile
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax

from eloftr_jax.io.drawing import Picture
from eloftr_jax.io.files import copy, exists, write_text
from eloftr_jax.io.locations import is_url

VERSION = 1
METRICS = "metrics.jsonl"
# Seconds.
_UPLOAD_EVERY = 120


class Report:
    """Silent on every host but the first. What an interrupted run logged past its checkpoint is dropped."""

    def __init__(self, workdir: Path, steps: range, first_host: bool) -> None:
        self._workdir, self._steps, self._writer, self._tracing = workdir, steps, None, False
        # An object cannot be appended to, so a bucket gets a fresh copy now and then.
        self._local = tempfile.TemporaryDirectory() if is_url(workdir) and first_host else None
        self._uploads, self._uploaded = ThreadPoolExecutor(1), time.monotonic()
        self._folder = Path(self._local.name) if self._local else workdir
        # The last metrics before this process began.
        self.earlier: dict[str, float] = {}
        if first_host:
            from tensorboardX import SummaryWriter

            self._writer = SummaryWriter(str(self._folder / "tensorboard"), purge_step=steps.start + 1)
            earlier = (workdir / METRICS).read_text() if steps.start and exists(workdir / METRICS) else ""
            whole = earlier.split("\n")[:-1]  # A kill may have cut the last line short.
            rows = [row for row in map(json.loads, whole) if row["step"] <= steps.start]
            write_text(self._folder / METRICS, "".join(f"{json.dumps(row)}\n" for row in rows))
            self.earlier = {k: x for row in rows for k, x in row.items() if k not in ("version", "step", "steps")}

    def say(self, text: str) -> None:
        if self._writer:
            print(text, flush=True)

    def scalars(self, step: int, row: Mapping[str, float]) -> None:
        """Names of validation start with "validation/"."""
        if not self._writer:
            return
        lines: dict[str, list[str]] = {}
        for key, value in row.items():
            group, name = key.split("/", 1) if key.startswith("validation/") else ("train", key)
            self._writer.add_scalar(f"{group}/{name}", value, step)
            text = (
                f"{datetime.timedelta(seconds=round(value))} left" if key == "seconds_left" else f"{name} {value:.4g}"
            )
            lines.setdefault(group, []).append(text)
        self._writer.flush()
        for group, parts in lines.items():
            self.say(f"step {step}/{self._steps.stop} {group}: {', '.join(parts)}")
        values = {name: value if math.isfinite(value) else None for name, value in row.items()}
        with open(self._folder / METRICS, "a") as file:
            print(json.dumps({"version": VERSION, "step": step, "steps": self._steps.stop, **values}), file=file)
        if self._local and time.monotonic() > self._uploaded + _UPLOAD_EVERY:
            self._uploads.submit(copy, self._folder, self._workdir)
            self._uploaded = time.monotonic()

    def pictures(self, step: int, pictures: Sequence[Picture]) -> None:
        if self._writer:
            for index, picture in enumerate(pictures):
                self._writer.add_image(f"matches/{index}", picture, step, dataformats="HWC")

    def trace(self, wanted: bool) -> None:
        if self._writer and wanted and not self._tracing:
            jax.profiler.start_trace(self._folder / "tensorboard")
        elif self._tracing and not wanted:
            jax.profiler.stop_trace()
        self._tracing = bool(self._writer) and wanted

    def close(self) -> None:
        self.trace(False)
        if self._writer:
            self._writer.close()
        self._uploads.shutdown()
        if self._local:
            with self._local:
                copy(self._folder, self._workdir)
