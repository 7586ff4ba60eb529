"""What a network is (`NetworkConfig`) and how it is run (`Mode`). Both are hashable."""

from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Any, Literal, Self, get_args

from eloftr_jax.errors import InputError, require
from eloftr_jax.model.parts import SLOTS, Part, Slot
from eloftr_jax.ops.padding import CELL as CELL

# What the sides of an input must be a multiple of.
SIZE_STEP = 32

Variant = Literal["full", "opt"]
Precision = Literal["auto", "float32", "tensorfloat32", "bfloat16"]
PRECISIONS = get_args(Precision)


@dataclass(frozen=True)
class Ablation:
    """The paper's alternatives. The first value of each is Efficient LoFTR."""

    # If false, matching always uses the "opt" variant. Training is the same.
    dual_softmax: bool = True
    backbone: Literal["repvgg", "resnet"] = "repvgg"
    # "loftr" is linear attention between all cells, and ignores the next three.
    transformer: Literal["aggregated", "loftr"] = "aggregated"
    attention: Literal["softmax", "linear"] = "softmax"
    # How queries and sources are aggregated: a convolution and a pool, or the same for both.
    tokens: Literal["conv_pool", "conv", "pool"] = "conv_pool"
    # Relative to the feed-forward network.
    upsample: Literal["before", "after"] = "before"
    positions: Literal["rope", "sinusoidal"] = "rope"
    refinement: Literal["two_stage", "one_stage", "expectation"] = "two_stage"


@dataclass(frozen=True)
class NetworkConfig:
    """The defaults are the network that the authors released."""

    # Backbone stages, at 1/2, 1/2, 1/4 and 1/8 resolution.
    widths: tuple[int, ...] = (64, 64, 128, 256)
    blocks: tuple[int, ...] = (1, 2, 4, 14)
    # Remove local brightness and contrast from the image first.
    contrast_norm: bool = False
    # Inference form: one convolution per backbone block and no batch norm anywhere.
    fused: bool = False

    # Pairs of a self- and a cross-attention layer.
    layers: int = 4
    heads: int = 8
    # Cells per side of an attention token.
    aggregation: int = 4
    # How strongly each layer adds to its input before any training.
    initial_layer_gain: float = 1.0
    # Position rescaling (NPE): if set, positions are multiplied by this over the pair's long side.
    position_size: int | None = None
    # If false, that factor is at most 1, so that small images keep their positions.
    stretch_positions: bool = True

    # Give descriptors a mean square of 1 before all three comparisons, which makes those cosines.
    unit_descriptors: bool = False
    # Coarse scores are f0 . f1 / width / temperature.
    temperature: float = 0.1
    # Default thresholds: on the dual softmax, and on the raw score for the "opt" variant.
    threshold: float = 0.2
    opt_threshold: float = 25.0
    # Matches this many cells from an edge, or nearer, are dropped.
    border: int = 2
    # If false, the full variant keeps every entry above the threshold, as MatchAnything does.
    mutual: bool = True

    # Fine fusion: at 1/4 resolution, at 1/2, and its output.
    fine_widths: tuple[int, ...] = (256, 128, 64)
    # If false, the fusion leaves out the transformer's map, which pulls smooth windows towards the grid of cells.
    fine_context: bool = True
    # Windows are read this many pixels earlier than index 8 * cell. At 3, an index and the pixel that
    # it stands for coincide; at 0 the network has to learn to move its features.
    window_shift: int = 0
    # Stage 1 scores are f0 . f1 / pixel_temperature.
    pixel_temperature: float = 64.0
    # Stage 2 takes the last channels; its scores are f0 . f1 / sqrt(channels) / subpixel_temperature.
    subpixel_channels: int = 8
    subpixel_temperature: float = 10.0
    # The authors read stage 2's 3x3 one pixel up and left of the match. Their weights need that.
    off_centre_subpixel: bool = True

    # 1 gives the backbone grey images, (b, h, w). 3 gives it RGB, (b, h, w, 3).
    channels: Literal[1, 3] = 1
    # The slots. Each takes a Flax class as "module:Class", or as {class: "module:Class", FIELD: value, ...}.
    backbone: Slot = None
    transformer: Slot = None
    attention: Slot = None
    fine: Slot = None
    head: Slot = None

    ablation: Ablation = Ablation()

    def __new__(cls, *_: Any, **keywords: Any) -> Self:
        # A warm start has to tell a key that was set to its default from one that was left out.
        object.__setattr__(config := super().__new__(cls), "_stated", tuple(keywords))
        return config

    def __post_init__(self) -> None:
        rules = {
            "widths and blocks each need 4 positive numbers": len(self.widths) == len(self.blocks) == 4
            and min(*self.widths, *self.blocks) > 0,
            "fine_widths needs 3 positive numbers": len(self.fine_widths) == 3 and min(self.fine_widths) > 0,
            "layers and border cannot be negative": min(self.layers, self.border) >= 0,
            "threshold must be at least 0.02 unless mutual is set": self.mutual or self.threshold >= 0.02,
            "channels must be 1 or 3": self.channels in (1, 3),
            "aggregation must be 1, 2 or 4": self.aggregation in (1, 2, 4),
            "position_size must be positive": self.position_size is None or self.position_size > 0,
            "temperatures must be positive": min(self.temperature, self.pixel_temperature, self.subpixel_temperature)
            > 0,
        }
        require("model", rules)
        if self.heads < 1 or self.widths[-1] % self.heads or self.widths[-1] % 4:
            raise InputError("model: the last width must be a multiple of heads and of 4")
        if not 0 < self.subpixel_channels < self.fine_widths[-1]:
            raise InputError("model: subpixel_channels must be positive and below the last fine width")
        for slot in SLOTS:
            if (name := getattr(self, slot)) is not None:
                object.__setattr__(self, slot, Part(name))

    @property
    def has_own_parts(self) -> bool:
        return any(getattr(self, slot) for slot in SLOTS)

    def effective(self, variant: Variant) -> Variant:
        if variant not in ("full", "opt"):
            raise InputError(f'variant must be "full" or "opt", not {variant!r}')
        return variant if self.ablation.dual_softmax else "opt"

    def usual_head(self) -> type[Any] | None:
        """The class for an empty `head` slot, if not the paper's.

        A project's config overrides this and the next two.
        """
        return None

    def usual_head_shapes(self) -> dict[str, tuple[int, ...]]:
        """Of that head's tensors, by name."""
        return {}

    def threshold_key(self, variant: Variant) -> str:
        """The key that holds the least confidence to keep."""
        return "threshold" if self.effective(variant) == "full" else "opt_threshold"

    def with_threshold(self, variant: Variant, threshold: float | None) -> Self:
        changes: dict[str, Any] = {} if threshold is None else {self.threshold_key(variant): threshold}
        return replace(self, **changes)

    def default_threshold(self, variant: Variant) -> float:
        return getattr(self, self.threshold_key(variant))

    def image_shape(self, *sides: int) -> tuple[int, ...]:
        return (*sides, 3) if self.channels == 3 else sides

    def paper_threshold(self, variant: Variant) -> float:
        return self.threshold if self.effective(variant) == "full" else self.opt_threshold


@dataclass(frozen=True)
class Mode:
    """Choices that leave the weights' shapes alone."""

    # Normalise with the batch's statistics, and update the running ones.
    train: bool = False
    # The type of feature maps; TF32 rounds only the operands of their products. "auto" is TF32 on a GPU.
    # Weights, statistics, scores and coordinates stay float32.
    precision: Precision = "auto"
    # The mapped axis over which batch statistics are summed.
    axis_name: str | tuple[str, ...] | None = None
    # Recompute activations in the backward pass instead of keeping them.
    remat: bool = False
    # Shell-style patterns of the parameters that train; None is all. Other batch norms keep their running statistics.
    trainable: tuple[str, ...] | None = None

    def trains(self, name: str) -> bool:
        """`name` is a parameter's, such as "backbone/stage0_block0/conv/kernel"."""
        return self.trainable is None or any(fnmatchcase(name, pattern) for pattern in self.trainable)
