"""Everything that a training run can be told. The losses' and the optimiser's defaults are the authors'."""

from dataclasses import dataclass
from typing import Literal

from eloftr_jax.data.config import DataConfig, valid_size
from eloftr_jax.errors import require
from eloftr_jax.model.config import Mode, NetworkConfig, Precision
from eloftr_jax.training.extra_losses import epipolar_loss
from eloftr_jax.training.outputs import Losses


@dataclass(frozen=True)
class LossConfig:
    """The losses and their weights. The defaults are the authors'."""

    # The coarse and stage-1 losses are -alpha (1 - p)^gamma log p, with p clamped to at least the floor.
    # Alpha 1, gamma 0 and floor 0 give the log-likelihood that the paper describes.
    focal_alpha: float = 0.25
    focal_gamma: float = 2.0
    probability_floor: float = 1e-6
    coarse_weight: float = 1.0
    # With these two at 0, the fine features are not even computed.
    pixel_weight: float = 1.0
    subpixel_weight: float = 0.25
    # Not in the paper: replace both with a cross-entropy against the four grid points around the truth.
    # Every visible cell of both images then teaches, and stage 2 starts from the pixels that stage 1 would
    # pick, weighted by their confidence. Both suit short runs.
    soft_targets: bool = False
    # Not in the paper: -log(1 - p) on predicted matches that the truth rules out.
    false_match_weight: float = 0.0
    # Not in the paper: -log of the chance that the one pair of pixels which stage 1 picks is right. The other losses
    # pass over the pixels whose partner lies outside the other window, and those get picked too.
    pick_weight: float = 0.0
    # Not in the paper: draws the matches to their epipolar lines. It needs poses, but no depth.
    epipolar_weight: float = 0.0
    # Of the head's own loss, if it has one.
    head_weight: float = 1.0
    # The fine stages train on this share of a pair's real cells: predicted matches, then true ones.
    window_share: float = 0.3
    min_true_windows: int = 200

    def __post_init__(self) -> None:
        rules = {
            "window_share must be in (0, 1]": 0 < self.window_share <= 1,
            "probability_floor must be in [0, 0.5)": 0 <= self.probability_floor < 0.5,
            "focal_gamma must be 0 or at least 1": self.focal_gamma == 0 or self.focal_gamma >= 1,
            "min_true_windows cannot be negative": self.min_true_windows >= 0,
        }
        require("loss", rules)

    def added(self) -> Losses:
        """The losses that are called as a user's are. A project's config adds its own."""
        return {"epipolar": (self.epipolar_weight, epipolar_loss)} if self.epipolar_weight else {}


@dataclass(frozen=True)
class OptimizerConfig:
    # "muon" orthogonalises the updates of kernels, scaled to AdamW's size; the rest stays with AdamW.
    kind: Literal["adamw", "muon"] = "adamw"
    # Scale each tensor's update by its root mean square. Fused weights need that: their scales differ widely.
    relative: bool = False
    # The rate and the warm-up's length hold at this batch size, and are scaled to the run's.
    reference_batch: int = 64
    learning_rate: float = 8e-3
    warmup_steps: int = 1875
    weight_decay: float = 0.1
    # The largest global gradient norm, if any.
    clip: float | None = None
    # After the warm-up the rate halves at the epochs `halve_at`, or falls to zero along a cosine.
    schedule: Literal["halving", "cosine"] = "halving"
    halve_at: tuple[float, ...] = (8, 12, 16, 20, 24)
    # It also falls linearly to zero over this last share of the run.
    cooldown: float = 0.0
    # The decay of a moving average of the weights, such as 0.999. That is then what is validated and handed out.
    ema: float | None = None

    def __post_init__(self) -> None:
        rules = {
            "reference_batch and learning_rate must be positive": min(self.reference_batch, self.learning_rate) > 0,
            "warmup_steps and weight_decay cannot be negative": min(self.warmup_steps, self.weight_decay) >= 0,
            "clip must be positive": self.clip is None or self.clip > 0,
            "cooldown must be in [0, 1]": 0 <= self.cooldown <= 1,
            "ema must be in (0, 1)": self.ema is None or 0 < self.ema < 1,
        }
        require("optimizer", rules)


@dataclass(frozen=True)
class ValidationConfig:
    # Like data.path. If unset, every 20th site or photo is held out of training.
    path: str | None = None
    # (width, height); if unset, data.size.
    size: tuple[int, int] | None = None
    # 0 turns validation off.
    pairs: int = 64
    every: int = 1000

    def __post_init__(self) -> None:
        rules = {
            "size must be positive multiples of 32": self.size is None or valid_size(self.size),
            "pairs cannot be negative, and every must be positive": self.pairs >= 0 and self.every > 0,
        }
        require("validation", rules)


@dataclass(frozen=True)
class TrainConfig:
    """Everything that a training run can be told."""

    model: NetworkConfig = NetworkConfig()
    # Any checkpoint to start from. The model is then that checkpoint's, with the keys under `model` changed.
    init: str | None = None
    # Shell-style patterns of that checkpoint's tensors to make anew. Otherwise a changed shape is an error.
    reinit: tuple[str, ...] = ()
    # Shell-style patterns of the parameters to train, such as "*/gate/*". All else stays, batch statistics too.
    trainable: tuple[str, ...] | None = None
    # Parameters stay as they are if their name starts with one of these, such as "backbone". Batch statistics go on.
    frozen: tuple[str, ...] = ()
    data: DataConfig = DataConfig()
    loss: LossConfig = LossConfig()
    optimizer: OptimizerConfig = OptimizerConfig()
    validation: ValidationConfig = ValidationConfig()

    # Pairs per update, over all devices and hosts, taken in `accumulate` equal parts.
    batch_size: int = 16
    accumulate: int = 1
    # The length of the run. `steps`, if set, wins.
    epochs: float = 30
    steps: int | None = None
    seed: int = 0
    # Of the features. Weights, scores and geometry stay float32.
    precision: Precision = "auto"
    # Recompute every block in the backward pass, to save memory.
    remat: bool = False

    checkpoint_every: int = 1000
    # Checkpoints at multiples of this stay, in checkpoints/kept.
    keep_every: int | None = None
    log_every: int = 50
    # The first and last step of a JAX trace, which goes beside TensorBoard's events.
    profile_steps: tuple[int, int] | None = None
    # This many non-finite steps in a row stop the run.
    max_skipped: int = 20

    def __post_init__(self) -> None:
        names = ("batch_size", "accumulate", "epochs", "checkpoint_every", "log_every", "max_skipped")
        rules = {f"{name} must be positive": getattr(self, name) > 0 for name in names}
        rules["steps must be positive"] = self.steps is None or self.steps > 0
        rules["keep_every must be positive"] = self.keep_every is None or self.keep_every > 0
        first, last = self.profile_steps or (1, 1)
        rules["profile_steps must be [first, last], from 1"] = 0 < first <= last
        rules["seed must be in [0, 2^31)"] = 0 <= self.seed < 2**31
        rules["reinit needs init"] = bool(self.init) or not self.reinit
        require("", rules)

    def mode(self, axis_name: str | None = None) -> Mode:
        return Mode(True, self.precision, axis_name, self.remat, self.trainable)
