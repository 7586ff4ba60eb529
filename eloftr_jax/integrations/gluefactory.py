"""A matcher for glue-factory: `model.matcher.name=eloftr_jax.integrations.gluefactory`."""

from typing import Any, ClassVar

import numpy as np
import torch
from gluefactory.models.base_model import BaseModel

from eloftr_jax.matcher import Matcher


class EfficientLoFTR(BaseModel):
    """glue-factory's top-left pixel has its centre at (0.5, 0.5). `options` are `Matcher`'s."""

    default_conf: ClassVar[dict[str, Any]] = {"weights": None, "max_num_matches": None, "options": {}}
    required_data_keys: ClassVar[list[str]] = ["view0", "view1"]
    strict_conf = False

    def _init(self, conf: Any) -> None:
        # The data set has resized the images already.
        options = {"max_size": 2**20, "max_matches": conf.max_num_matches} | dict(conf.options)
        self.matcher = Matcher(conf.weights, **options)
        self.set_initialized()

    def _forward(self, data: dict[str, Any]) -> dict[str, torch.Tensor]:
        found = [self.matcher.match(*pair) for pair in zip(*(_images(data[f"view{i}"]) for i in (0, 1)), strict=True)]
        most = max(map(len, found))

        def batch(arrays: Any, empty: int = 0) -> torch.Tensor:
            padded = [np.pad(x, [(0, most - len(x))] + [(0, 0)] * (x.ndim - 1), constant_values=empty) for x in arrays]
            return torch.as_tensor(np.stack(padded), device=data["view0"]["image"].device)

        scores, partners = batch(x.confidence for x in found), batch((np.arange(len(x)) for x in found), -1)
        same = {"keypoint_scores": scores, "matches": partners, "matching_scores": scores}
        points = {f"keypoints{i}": batch(x.arrays[f"keypoints{i}"] + 0.5 for x in found) for i in (0, 1)}
        return points | {f"{name}{i}": x for name, x in same.items() for i in (0, 1)}

    def loss(self, pred: Any, data: Any) -> Any:
        raise NotImplementedError("train with `eloftr_jax.train`")


def _images(view: dict[str, torch.Tensor]) -> list[torch.Tensor]:
    """Without their padding."""
    if "image_size" not in view:
        return list(view["image"])
    return [x[:, :height, :width] for x, (width, height) in zip(view["image"], view["image_size"].long(), strict=True)]
