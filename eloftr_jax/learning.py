"""`train`: the core's loop, with the projects' settings and weights."""

import os
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

from eloftr_jax.data.checking import checks
from eloftr_jax.data.pair import Pair
from eloftr_jax.io.files import PathLike
from eloftr_jax.io.locations import locate
from eloftr_jax.loading import load_weights
from eloftr_jax.projects.bundled.training import TrainConfig
from eloftr_jax.training.loop import Callback, Optimizer, Trained, run
from eloftr_jax.training.outputs import Loss
from eloftr_jax.training.setup import read_config


def train(
    config: TrainConfig | PathLike,
    workdir: PathLike,
    *,
    data: Iterable[Pair] | None = None,
    validation: Iterable[Pair] | None = None,
    losses: Mapping[str, tuple[float, Loss]] | None = None,
    optimizer: Optimizer | None = None,
    callbacks: Sequence[Callback] = (),
    overrides: Sequence[str] = (),
    overwrite: bool = False,
    check: bool = True,
) -> Trained:
    """Starts or resumes a run, on all devices.

    Args:
        config: a YAML file, or a `TrainConfig`.
        data, validation: pairs in place of the config's sets: a list, a Grain or PyTorch data set, or a loader.
        losses: {name: (weight, function)}. Each adds `function(outputs, batch)`, and is logged by its name.
        optimizer: one of optax, or a function from the config's schedule to one.
        callbacks: each gets (step, metrics, weights) at every logged step, on the first host.
        overrides: changes to the config, like "optimizer.learning_rate=1e-3".
        overwrite: replace files in `workdir` that this run did not write.
        check: whether to check a sample of `data` against its images.
    """
    with checks(check):
        return run(
            *read_config(TrainConfig, config, overrides),
            locate(workdir),
            locate(config) if isinstance(config, str | os.PathLike) else None,
            partial(load_weights, fused=False),
            data=data,
            validation=validation,
            own=dict(losses or {}),
            optimizer=optimizer,
            callbacks=callbacks,
            overwrite=overwrite,
        )
