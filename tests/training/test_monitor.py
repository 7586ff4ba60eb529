"""The log's speeds, by a clock that the test sets."""

from collections import Counter
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from eloftr_jax.projects.bundled.training import TrainConfig
from eloftr_jax.training.monitor import Monitor


def test_speeds_leave_out_compiling_validation_and_the_first_step():
    clock, rows = Counter(), []
    monitor = Monitor(TrainConfig(batch_size=8), range(10, 20), SimpleNamespace(lap=clock.copy), 1e12, True)
    for step in range(11, 17):
        clock.update(data=0.5, other=100 if step == 11 else 1.5, compiling=7, validation=5 * (step == 14))
        metrics = dict.fromkeys(("loss", "skipped", "skipped_in_a_row", "with_truth", "stop"), np.zeros(()))
        monitor.add(step, jax.pmap(lambda _, x=metrics: x)(np.zeros(2)), rows.append if step % 2 == 0 else None)
        monitor.catch_up()
    assert [(row["pairs_per_second"], row["data_wait"]) for row in rows] == [(4, 0.25)] * 3
    assert rows[-1]["tflops_per_device"] == 4 / jax.device_count()
    assert rows[-1]["seconds_left"] == pytest.approx(4 * (2 + 5 / 5))
