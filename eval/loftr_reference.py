"""kornia's LoFTR with seeded weights: the oracle of our LoFTR's tests, and its rival in the benchmark."""

import copy

import kornia.feature.loftr.loftr as kornia_loftr
import numpy as np
import torch

from eloftr_jax.evaluation.seeded import shifted_pair
from eloftr_jax.io.images import Grey
from eloftr_jax.matches import Matches


def seeded_loftr(
    old_frequencies: bool = True, widths: tuple[int, ...] = (128, 196, 256), layers: int = 4, threshold: float = 0.2
) -> torch.nn.Module:
    """With random norms, and batch statistics measured on a photo, so that it finds hundreds of matches."""
    settings: dict = copy.deepcopy(kornia_loftr.default_cfg)
    settings["resnetfpn"] = {"initial_dim": widths[0], "block_dims": list(widths)}
    settings["coarse"] |= {
        "temp_bug_fix": not old_frequencies,
        "d_model": widths[2],
        "layer_names": ["self", "cross"] * layers,
    }
    settings["fine"]["d_model"], settings["match_coarse"]["thr"] = widths[0], threshold
    torch.manual_seed(0)
    model = kornia_loftr.LoFTR(None, settings)
    with torch.no_grad():
        for name, x in model.named_parameters():
            if x.ndim == 1:
                x.normal_(0, 0.1) if name.endswith("bias") else x.uniform_(0.7, 1.3)
                x.mul_(
                    0.3 if "norm2" in name else 1
                )  # Weak layers keep a deep random network from forgetting its input.
        for module in model.modules():
            if isinstance(module, torch.nn.BatchNorm2d):
                module.momentum = 1
        model.backbone.train()(torch.tensor(np.stack(shifted_pair(256, 192)))[:, None])
    return model.eval()


def loftr_matches(model: torch.nn.Module, image0: Grey, image1: Grey) -> Matches:
    with torch.inference_mode():
        found = model({"image0": torch.tensor(image0)[None, None], "image1": torch.tensor(image1)[None, None]})
    return Matches(found["keypoints0"].numpy(), found["keypoints1"].numpy(), found["confidence"].numpy())
