"""Imported by hloc, as `hloc.matchers.eloftr`."""

from typing import Any, ClassVar

import torch
from hloc.utils.base_model import BaseModel

from eloftr_jax.matcher import Matcher


class EfficientLoFTR(BaseModel):
    """hloc's pixels are ours: the top-left one has its centre at (0, 0)."""

    default_conf: ClassVar[dict[str, Any]] = {"weights": None, "options": {}}
    required_inputs: ClassVar[list[str]] = ["image0", "image1"]

    def _init(self, conf: dict[str, Any]) -> None:
        # hloc has resized the images already. It forks its loaders after this, which has started no device.
        self.matcher = Matcher(conf["weights"], **{"max_size": 2**20} | conf["options"])

    def _forward(self, data: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
        # hloc snaps image 1's points to keypoints that it has, so the sub-pixel ones should be image 0's.
        found = self.matcher.match(data["image1"], data["image0"]).swapped()
        arrays = {"keypoints0": found.keypoints0, "keypoints1": found.keypoints1, "scores": found.confidence}
        return {name: torch.as_tensor(x, device=data["image0"].device) for name, x in arrays.items()}
