"""What a run shows: a progress bar, and TensorBoard scalars and pictures."""

import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tensorboardX import SummaryWriter
from tqdm import tqdm

from eloftr_jax.io.drawing import Picture
from eloftr_jax.io.files import copy
from eloftr_jax.io.locations import is_url

# Seconds.
_UPLOAD_EVERY = 120


class Report:
    """Silent on every host but the first."""

    def __init__(self, workdir: Path, steps: range, first_host: bool) -> None:
        # Events that an interrupted run logged past its checkpoint are hidden.
        self._folder = workdir / "tensorboard"
        # An object cannot be appended to, so a bucket gets a fresh copy of the events now and then.
        self._local = tempfile.TemporaryDirectory() if is_url(workdir) and first_host else None
        self._uploads, self._uploaded = ThreadPoolExecutor(1), time.monotonic()
        folder = self._local.name if self._local else str(self._folder)
        self._writer = SummaryWriter(folder, purge_step=steps.start + 1) if first_host else None
        self._bar = tqdm(initial=steps.start, total=steps.stop, unit="step", disable=None if first_host else True)

    def advance(self) -> None:
        self._bar.update()

    def say(self, text: str) -> None:
        if self._writer:
            self._bar.write(text)
            sys.stdout.flush()

    def scalars(self, step: int, group: str, values: Mapping[str, float]) -> None:
        if not self._writer:
            return
        for name, value in values.items():
            self._writer.add_scalar(f"{group}/{name}", value, step)
        self._writer.flush()
        if self._local and time.monotonic() > self._uploaded + _UPLOAD_EVERY:
            self._uploads.submit(copy, Path(self._local.name), self._folder)
            self._uploaded = time.monotonic()
        if group == "train" and not self._bar.disable:
            self._bar.set_postfix(loss=f"{values.get('loss', float('nan')):.3f}", skipped=int(values["skipped"]))
        else:  # A job's log file has no bar, and gets lines.
            self.say(f"step {step} {group}: " + ", ".join(f"{name} {value:.4g}" for name, value in values.items()))

    def pictures(self, step: int, pictures: Sequence[Picture]) -> None:
        if self._writer:
            for index, picture in enumerate(pictures):
                self._writer.add_image(f"matches/{index}", picture, step, dataformats="HWC")

    def close(self) -> None:
        self._bar.close()
        if self._writer:
            self._writer.close()
        self._uploads.shutdown()
        if self._local:
            with self._local:
                copy(Path(self._local.name), self._folder)
