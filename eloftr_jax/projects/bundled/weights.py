"""The bundled weights' file, and weights without some of their stages."""

import dataclasses
from pathlib import Path

from eloftr_jax.projects.bundled.config import ModelConfig
from eloftr_jax.toolkit import Weights

BUNDLED = Path(__file__).with_name("weights.safetensors")


def without_stage(weights: Weights, stage: str) -> Weights:
    keys = (stage, "exchanges") if stage == "consensus" else (stage,)
    off = {key: getattr(ModelConfig(), key) for key in keys}
    params = {name: part for name, part in weights.variables["params"].items() if name != stage}
    return Weights(dataclasses.replace(weights.config, **off), weights.variables | {"params": params})
