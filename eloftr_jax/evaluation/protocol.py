"""How a benchmark resizes, matches and scores."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeVar

from eloftr_jax.errors import InputError, require
from eloftr_jax.io.files import PathLike
from eloftr_jax.io.settings import read_settings
from eloftr_jax.model.config import NetworkConfig, Variant
from eloftr_jax.model.weights import Config

P = TypeVar("P", bound="Protocol")

TASKS = "megadepth", "scannet", "hpatches", "pose"
PROTOCOLS = Path(__file__).with_name("protocols")


@dataclass(frozen=True)
class ResizeConfig:
    # The first of these that is set decides. `max_size` never enlarges.
    size: tuple[int, int] | None = None
    short_side: int | None = None
    long_side: int | None = None
    max_size: int = 1152
    # Resize as the authors' script does: bilinear, straight to sides rounded down to 8 and padded, with points
    # taken back as x * scale. Otherwise: by area, keeping the aspect, and points go back without bias.
    as_authors: bool = False

    def __post_init__(self) -> None:
        sides = [
            side for side in (*(self.size or ()), self.short_side, self.long_side, self.max_size) if side is not None
        ]
        require("resize", {"sides must be at least 64": min(sides) >= 64})


@dataclass(frozen=True)
class MatchingConfig:
    """These were chosen for the authors' network. Weights that bring values of their own keep them."""

    threshold: float | None = None
    opt_threshold: float | None = None
    border: int | None = None
    opt_border: int | None = None
    position_size: int | None = None

    def applied_to(self, model: Config, variant: Variant) -> Config:
        wanted = {key: getattr(self, key) for key in ("threshold", "opt_threshold", "border", "position_size")}
        if variant == "opt" and self.opt_border is not None:
            wanted["border"] = self.opt_border
        usual = NetworkConfig()
        changes = {k: v for k, v in wanted.items() if v is not None and getattr(model, k) == getattr(usual, k)}
        return dataclasses.replace(model, **changes)


@dataclass(frozen=True)
class ScoringConfig:
    # OpenCV's RANSAC, PoseLib's with local optimisation, or `eloftr_jax.geometry` on the devices.
    estimator: Literal["ransac", "lo-ransac", "jax"] = "ransac"
    # The inlier thresholds of the first and of the other two, in pixels of the file or of the resized image.
    ransac_px: float = 0.5
    lo_ransac_px: float = 2.0
    pixels: Literal["file", "resized"] = "file"
    # Each estimate is repeated on this many orders of the matches.
    shuffles: int = 5
    # Use only this many, the most confident.
    max_matches: int | None = None
    # A match is correct below this: squared symmetric epipolar distance, or pixels for homographies.
    correct_below: float = 5e-4
    # Degrees of pose error, or pixels of corner error.
    auc_at: tuple[int, ...] = (5, 10, 20)

    def __post_init__(self) -> None:
        values = (self.ransac_px, self.lo_ransac_px, self.shuffles, self.correct_below, len(self.auc_at), *self.auc_at)
        positive = min(values) > 0 and (self.max_matches is None or self.max_matches > 0)
        require("scoring", {"thresholds and counts must be positive": positive})


@dataclass(frozen=True)
class PaperRow:
    """What the paper reports, and on how many pairs."""

    pairs: int = 0
    full: tuple[float, ...] = ()
    opt: tuple[float, ...] = ()


@dataclass(frozen=True)
class Protocol:
    resize: ResizeConfig = ResizeConfig()
    matching: MatchingConfig = MatchingConfig()
    scoring: ScoringConfig = ScoringConfig()
    paper: PaperRow = PaperRow()


def read_protocol(kind: type[P], task: str, config: PathLike | Protocol | None, overrides: Sequence[str]) -> P:
    """The task's own, unless `config` is given."""
    if task not in TASKS:
        raise InputError(f"the task must be one of {', '.join(TASKS)}, not {task!r}")
    return read_settings(kind, config or PROTOCOLS / f"{task}.yaml", overrides)
