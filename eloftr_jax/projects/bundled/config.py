"""The model's settings, with those of the stages that the bundled weights add."""

from dataclasses import dataclass, fields
from typing import Any

from eloftr_jax.errors import require
from eloftr_jax.toolkit import NetworkConfig, Variant


@dataclass(frozen=True)
class ModelConfig(NetworkConfig):
    """A network. The defaults are the one that the authors released, so all the stages below are off."""

    # Without alignment, drop a match if stage 1's dual softmax peaks below this.
    pixel_threshold: float = 0.0
    # Or below this share of the pair's typical peak. A cell without texture can be matched by its surroundings, but its
    # pixels cannot, and only the pair's other matches tell such a cell from one of a hard pair.
    relative_pixel_threshold: float = 0.0
    # Neither applies to a pair that it would leave with matches in fewer than this share of image 0's cells. There, a
    # match that is a pixel off is worth more than none.
    sparse_share: float = 0.0

    # Without alignment, the full variant takes every cell's best match through learned rounds of
    # consensus. Each number is a round, and the spacing in cells of the neighbours that it reads.
    consensus: tuple[int, ...] = ()
    # Before these rounds, counted from 0, the two directions tell each other their fits.
    exchanges: tuple[int, ...] = ()
    # After consensus, the images are warped onto each other, and this many learned rounds align them.
    polish: int = 0
    # Those rounds, if there are any, first run at half resolution to mend the warp.
    wide_polish: bool = False
    # The last of those two stages gives the confidence, and this threshold on it replaces the dual softmax's.
    consensus_threshold: float = 0.3

    # Align every mutual match's patches, under the affine map that its neighbours agree on.
    align: bool = False
    # That stage has its own confidence, in [0, 1), and this threshold on it replaces the other two.
    align_threshold: float = 0.3
    # Where most of a pair's patches will not align, as between night and day, keep the matches that neighbours support.
    align_fallback: bool = False

    # `reconstruct` and `localize` drop the matches that lie above the skyline, since clouds drift.
    skip_sky: bool = False
    # `Matcher` looks further, under turns, tilts and zooms, when one pass finds little, and judges the result.
    search: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for field in fields(ModelConfig)[len(fields(NetworkConfig)) :] if self.head else ():
            if field.name not in ("skip_sky", "search"):  # The others belong to the head that has been replaced.
                object.__setattr__(self, field.name, field.default)
        rules = {
            "polish cannot be negative": self.polish >= 0,
            "align needs mutual matching": self.mutual or not self.align,
            "consensus needs positive spacings": all(spacing > 0 for spacing in self.consensus),
            "exchanges must lie between rounds of consensus": all(0 < i < len(self.consensus) for i in self.exchanges),
            "polish needs consensus": bool(self.consensus) or not self.polish,
            "sparse_share must be in [0, 1]": 0 <= self.sparse_share <= 1,
        }
        require("model", rules)

    def has_consensus(self, variant: Variant) -> bool:
        return bool(self.consensus) and self.mutual and self.effective(variant) == "full"

    def usual_head(self) -> type[Any] | None:
        from eloftr_jax.projects.bundled.head import Stages

        staged = self.align or self.consensus or self.pixel_threshold or self.relative_pixel_threshold
        return Stages if staged else None

    def usual_head_shapes(self) -> dict[str, tuple[int, ...]]:
        from eloftr_jax.projects.bundled.dense.parameters import parameter_shapes

        return parameter_shapes(self)

    def threshold_key(self, variant: Variant) -> str:
        if self.align:
            return "align_threshold"
        return "consensus_threshold" if self.has_consensus(variant) else super().threshold_key(variant)
