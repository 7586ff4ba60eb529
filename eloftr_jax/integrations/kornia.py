"""A `torch.nn.Module` that takes and returns what `kornia.feature.LoFTR` does."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import jax
import torch
from torch.nn import functional as F

from eloftr_jax.errors import InputError, require
from eloftr_jax.io.files import PathLike
from eloftr_jax.matcher import Matcher
from eloftr_jax.model.calls import match
from eloftr_jax.model.config import CELL, SIZE_STEP
from eloftr_jax.model.weights import Weights
from eloftr_jax.ops import compiler
from eloftr_jax.runtime.devices import require_own_process
from eloftr_jax.weights.resident import resident

# Those of `Matcher` that apply to one pass at the images' own size.
_OPTIONS = "variant", "threshold", "precision", "preset", "npe", "align", "polish", "head"


class LoFTR(torch.nn.Module):
    """One pass of any of our weights, on the device that JAX has. It has no parameters, and passes no gradient."""

    def __init__(self, weights: PathLike | Weights | None = None, **options: Any) -> None:
        super().__init__()
        require("LoFTR", {f"takes {', '.join(_OPTIONS)}, but not {name}": name in _OPTIONS for name in options})
        self.matcher = Matcher(weights, **options)

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in self.__dict__.items() if name != "_program"}

    def forward(self, data: Mapping[str, torch.Tensor]) -> dict[str, torch.Tensor]:
        """`image0` and `image1` are (N, 1, H, W) or RGB, in [0, 1]. `mask0` and `mask1`, if given, are (N, H, W).

        Gives `keypoints0`, `keypoints1`, `confidence` and `batch_indexes`, flat over the batch, and the head's extras.
        """
        require_own_process()
        (image0, size0, mask0), (image1, size1, mask1) = (self._side(data, i) for i in (0, 1))
        require("", {"image0 and image1 need the same batch size": len(image0) == len(image1)})
        found = self._program(*(None if x is None else _to_jax(x) for x in (image0, image1, size0, size1)))
        arrays = {name: getattr(found, name) for name in ("keypoints0", "keypoints1", "confidence", "valid")}
        tensors = {name: _to_torch(x).to(image0.device) for name, x in (arrays | found.extras).items()}
        pair, slot = tensors.pop("valid").nonzero(as_tuple=True)
        flat = {name: x[pair, slot] for name, x in tensors.items()} | {"batch_indexes": pair}
        kept = torch.ones_like(pair, dtype=torch.bool)
        for mask, points in ((mask0, flat["keypoints0"]), (mask1, flat["keypoints1"])):
            if mask is not None:
                x, y = (points[:, i].round().long().clamp(0, mask.shape[2 - i] - 1) for i in (0, 1))
                kept &= mask[pair, y, x]
        return {name: x[kept] for name, x in flat.items()}

    @cached_property
    def _program(self) -> Any:
        engine = self.matcher.engine
        options = {name: getattr(engine, name) for name in ("variant", "threshold", "precision", "head")}
        weights = resident(engine.weights, engine.precision)
        run = jax.jit(lambda *x: match(*x, **options, compact=False), compiler_options=compiler.options())
        return lambda *inputs: run(weights, *jax.device_put(inputs, engine.team.devices[0]))

    def _side(self, data: Mapping[str, torch.Tensor], i: int) -> tuple[torch.Tensor, Any, Any]:
        """The padded images, their sizes and their masks. What a mask leaves out at the bottom and right is padding."""
        image, mask = data[f"image{i}"].detach(), data.get(f"mask{i}")
        if image.ndim != 4 or image.shape[1] not in (1, 3) or not image.is_floating_point():
            raise InputError(f"image{i}: expected floats of shape (N, 1, H, W), not {image.dtype} {tuple(image.shape)}")
        count, _, height, width = image.shape
        image = F.pad(image.float(), (0, -width % SIZE_STEP, 0, -height % SIZE_STEP)).movedim(1, -1)
        if self.matcher.weights.config.channels == 3:
            image = image.expand(-1, -1, -1, 3)
        else:
            image = image[..., 0] if image.shape[-1] == 1 else (image * image.new_tensor([0.299, 0.587, 0.114])).sum(-1)
        size = torch.tensor([[height, width]] * count)
        if mask is not None:
            if mask.shape[-2:] != (height, width) or mask.numel() != count * height * width:
                raise InputError(f"mask{i}: expected shape {(count, height, width)}, not {tuple(mask.shape)}")
            mask = mask.reshape(count, height, width).to(image.device) != 0
            ends = [
                (used * torch.arange(1, used.shape[1] + 1, device=used.device)).amax(1)
                for used in (mask.any(2), mask.any(1))
            ]
            size = torch.stack(ends, 1).clamp_min(CELL)
        whole = mask is None and image.shape[1:3] == (height, width)
        return image, None if whole else (size // CELL * CELL).int(), mask


def _to_jax(x: torch.Tensor) -> jax.Array:
    """Without a copy, if JAX has that device too."""
    return jax.dlpack.from_dlpack((x if x.is_cuda and jax.default_backend() == "gpu" else x.cpu()).contiguous())


def _to_torch(x: Any) -> torch.Tensor:
    shared = x.device.platform == "cpu" or (x.device.platform == "gpu" and torch.cuda.is_available())
    return torch.from_dlpack(x if shared else jax.device_put(x, jax.devices("cpu")[0]))
