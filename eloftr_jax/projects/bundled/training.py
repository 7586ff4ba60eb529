"""A run's settings, with the bundled model's losses and invented scenes."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from eloftr_jax.errors import require
from eloftr_jax.projects.bundled.config import ModelConfig
from eloftr_jax.projects.bundled.dense.consensus_loss import consensus_loss
from eloftr_jax.projects.bundled.dense.polish_loss import polish_loss
from eloftr_jax.projects.bundled.scenes.buildings import building_pair
from eloftr_jax.projects.bundled.scenes.landmarks import landmark_pair
from eloftr_jax.toolkit import DataConfig as CoreData
from eloftr_jax.toolkit import LossConfig as CoreLoss
from eloftr_jax.toolkit import Losses, Pair, Photo, Size
from eloftr_jax.toolkit import SyntheticConfig as CoreSynthetic
from eloftr_jax.toolkit import TrainConfig as CoreTrain


@dataclass(frozen=True)
class LossConfig(CoreLoss):
    """The losses and their weights. The defaults are the authors'."""

    # These train `model.consensus` and `model.polish`, and nothing before them. At 0 that stage stays as it is.
    consensus_weight: float = 0.0
    polish_weight: float = 0.0

    def added(self) -> Losses:
        ours: Losses = {
            "consensus": (self.consensus_weight, consensus_loss),
            "polish": (self.polish_weight, polish_loss),
        }
        return super().added() | {name: entry for name, entry in ours.items() if entry[0]}


@dataclass(frozen=True)
class SyntheticConfig(CoreSynthetic):
    # The share of all pairs that show an invented building on two days, before different backgrounds.
    buildings: float = 0.0
    # The share of those that show a landmark: several rows of buildings, up to as deep as they are wide.
    landmarks: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        shares = all(0 <= x <= 1 for x in (self.buildings, self.landmarks))
        require("data.synthetic", {"buildings and landmarks must be in [0, 1]": shares})

    def other_pair(self, photo: Photo, other: Callable[[], Photo], size: Size, rng: np.random.Generator) -> Pair | None:
        if not (self.buildings and rng.random() < self.buildings):
            return None
        deep = self.landmarks and rng.random() < self.landmarks
        return (landmark_pair if deep else building_pair)(photo, other, replace(self, colour=False), size, rng)


@dataclass(frozen=True)
class DataConfig(CoreData):
    synthetic: SyntheticConfig = SyntheticConfig()


@dataclass(frozen=True)
class TrainConfig(CoreTrain):
    """Everything that a training run can be told."""

    model: ModelConfig = ModelConfig()
    data: DataConfig = DataConfig()
    loss: LossConfig = LossConfig()
