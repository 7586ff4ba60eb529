import itertools
import shutil
import urllib.parse

import jax
import numpy as np
import pytest

from eloftr_jax import InputError, TrainConfig, Weights
from eloftr_jax.io.files import children
from eloftr_jax.io.locations import locate
from eloftr_jax.training.checkpoints import Checkpoints
from eloftr_jax.training.step import TrainState
from eloftr_jax.weights.orbax import newest_step
from tests.buckets import ObjectStore
from tests.helpers import TINY


def state(step):
    parts = TrainState(Weights(TINY, {"params": np.float32([step])}), {"m": np.zeros(1)}, *np.int32([step, 0, 0]))
    return jax.tree.map(lambda x: jax.numpy.asarray(x)[None], parts)


def save(run, step, kinds=("last",), scores=None):
    checkpoints = Checkpoints(run, TrainConfig())
    checkpoints.save(state(step), list(kinds), scores)
    checkpoints.close()


def restored(run):
    like = jax.tree.map(lambda x: np.zeros(x.shape[1:], x.dtype), state(0))
    return int(Checkpoints(run, TrainConfig()).restore(like).weights.variables["params"][0])


def test_a_failed_listing_is_never_taken_for_no_checkpoint(bucket):
    save(run := locate("gs://bucket/run"), 5)
    for failing in itertools.count(1):
        ObjectStore.calls, ObjectStore.failing = 0, failing
        try:
            assert Checkpoints(run, TrainConfig()).record is not None
        except InputError:
            continue
        if ObjectStore.calls < failing:
            break
    assert failing > 2


@pytest.mark.slow
def test_a_save_survives_a_fault_at_any_call(bucket, tmp_path):
    save(run := locate("gs://bucket/run"), 5)
    shutil.copytree(bucket, tmp_path / "before")
    for failing in itertools.count(1):
        shutil.rmtree(bucket), shutil.copytree(tmp_path / "before", bucket)
        checkpoints = Checkpoints(run, TrainConfig())
        ObjectStore.calls, ObjectStore.failing = 0, failing
        checkpoints.save(state(6), ["last"])
        checkpoints.close()
        calls, ObjectStore.failing = ObjectStore.calls, None
        assert restored(run) == 6
        if calls < failing:
            break
    assert failing > 10


def test_a_higher_step_is_never_deleted_and_folder_markers_are_no_steps(bucket):
    for marker in ("run/checkpoints/last/", "run/checkpoints/last/9/", "run/checkpoints/last/9/variables/"):
        (bucket / urllib.parse.quote(f"bucket/{marker}", safe="")).touch()
    run = locate("gs://bucket/run")
    for step in (2, 9, 3):
        save(run, step)
    assert [step.name for step in children(run / "checkpoints/last")] == ["3", "9"]
    assert restored(run) == 9


def test_the_best_goes_by_the_first_score(tmp_path):
    for step, area, score in ((1, 50, 0.1), (2, 60, 0.0), (3, 55, 0.9)):
        save(tmp_path, step, (), {"auc@10": area, "score": score})
    assert newest_step(tmp_path / "checkpoints/best").name == "2"
