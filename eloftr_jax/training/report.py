"""What a run shows: a progress bar, and TensorBoard scalars and pictures."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from tensorboardX import SummaryWriter
from tqdm import tqdm

from eloftr_jax.io.drawing import Picture


class Report:
    """Silent on every host but the first."""

    def __init__(self, workdir: Path, steps: range, first_host: bool) -> None:
        # Events that an interrupted run logged past its checkpoint are hidden.
        folder = str(workdir / "tensorboard")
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
