"""`load_weights`: the core's readers, with those of the projects."""

from eloftr_jax.errors import require
from eloftr_jax.io.files import PathLike
from eloftr_jax.model.weights import Weights
from eloftr_jax.projects.bundled.config import ModelConfig
from eloftr_jax.projects.bundled.weights import BUNDLED, without_stage
from eloftr_jax.projects.loftr import checkpoints as loftr
from eloftr_jax.weights.fusion import fuse
from eloftr_jax.weights.load import PRESETS, read_weights, with_config

# Alignment takes one match a cell, which these weights do not give.
_PRESETS = PRESETS | {"matchanything": PRESETS["matchanything"] | {"align": False}}


def load_weights(
    source: PathLike | None = None,
    *,
    fused: bool = True,
    preset: str | None = None,
    align: bool | None = None,
    consensus: bool = True,
    polish: bool = True,
) -> Weights:
    """`source` is a file, a folder or a Hugging Face hub id; None or "bundled" is the bundled weights.

    With `fused=False` the weights keep the form that they were stored in. `preset` adds settings that the checkpoint
    does not hold. `align` overrides their config's. `consensus=False` and `polish=False` leave out those stages, if
    they have them. Polish needs consensus.
    """
    weights = read_weights(
        BUNDLED if source is None or source == "bundled" else source, ModelConfig, preset, [loftr.read], _PRESETS
    )
    weights = with_stages(weights, align, consensus, polish)
    return fuse(weights) if fused else weights


def with_stages(weights: Weights, align: bool | None, consensus: bool = True, polish: bool = True) -> Weights:
    require(
        "align", {"follows the paper's head, but these weights have their own": not (align and weights.config.head)}
    )
    weights = with_config(weights, ModelConfig, **({} if align is None else {"align": align}))
    weights = weights if polish and consensus else without_stage(weights, "polish")
    return weights if consensus else without_stage(weights, "consensus")
