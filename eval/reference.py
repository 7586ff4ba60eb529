"""The authors' PyTorch model with given weights: the oracle of the tests and the first peer of the benchmarks."""

import torch
from efficientloftr_inference import LoFTR, full_config
from efficientloftr_inference.loftr.loftr import reparameter

from eloftr_jax.io.images import Grey
from eloftr_jax.matches import Matches
from eloftr_jax.model.weights import Weights
from eloftr_jax.weights.reference import to_reference


def build_reference(
    weights: Weights, variant: str = "full", long_side: int = 832, fused: bool = False
) -> torch.nn.Module:
    """`long_side` other than 832 turns position rescaling on."""
    settings = full_config(weights.config.threshold if variant == "full" else weights.config.opt_threshold, long_side)
    settings["match_coarse"] |= {"skip_softmax": variant == "opt", "border_rm": weights.config.border}
    model = LoFTR(settings).eval()
    model.load_state_dict({name: torch.tensor(x) for name, x in to_reference(weights, "weights").items()})
    return reparameter(model) if fused else model


def reference_matches(model: torch.nn.Module, image0: Grey, image1: Grey) -> Matches:
    data = {"image0": torch.tensor(image0)[None, None], "image1": torch.tensor(image1)[None, None]}
    with torch.inference_mode():
        model(data)
    return Matches(data["mkpts0_f"].numpy(), data["mkpts1_f"].numpy(), data["mconf"].numpy())
