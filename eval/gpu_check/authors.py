"""The times of the authors' code, on the same weights and images."""

import argparse
from typing import Any

import torch

from eloftr_jax.evaluation.seeded import SHIFT, seeded_weights
from eloftr_jax.model.config import CELL, Variant
from eloftr_jax.projects.bundled.config import ModelConfig
from eval.gpu_check.times import Size, images, timed
from eval.reference import build_reference

_DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def of_matching(args: argparse.Namespace, size: Size, batch: int, mode: str, variant: Variant) -> dict[str, Any]:
    data, torch.backends.cudnn.benchmark = _images(size, batch), True
    model: Any = build_reference(seeded_weights(ModelConfig()), variant, max(*size, 832), fused=True).to(_DEVICE)
    model = torch.compile(model, backend="eager" if args.small else "inductor") if mode == "compile" else model

    def call() -> None:
        with torch.inference_mode(), torch.autocast(_DEVICE, enabled=mode != "eager"):
            model(dict(data))
        _wait()

    return timed(call, batch, args.small)


def of_step(args: argparse.Namespace, size: Size, mode: str) -> dict[str, Any]:
    """The forward and backward pass, with a stand-in loss on the same three outputs, and no update."""
    (width, height), torch.backends.cudnn.benchmark = size, True
    model, data = build_reference(seeded_weights(ModelConfig())).to(_DEVICE).train(), _images((width, height), 2)
    model.coarse_matching.train_pad_num_gt_min = min(200, width * height // CELL**2 // 8)  # type: ignore[union-attr]
    cells = torch.arange(width * height // CELL**2, device=_DEVICE).reshape(height // CELL, -1)
    step = SHIFT // CELL
    cells0, cells1 = cells[step:, step:].ravel().repeat(2), cells[:-step, :-step].ravel().repeat(2)
    pairs = torch.arange(2, device=_DEVICE).repeat_interleave(len(cells0) // 2)
    data |= {"spv_b_ids": pairs, "spv_i_ids": cells0, "spv_j_ids": cells1}

    def call() -> None:
        model.zero_grad()
        with torch.autocast(_DEVICE, enabled=mode != "eager"):
            model(out := dict(data))
        coarse = -out["conf_matrix"][pairs, cells0, cells1].clamp_min(1e-6).log().mean()
        (coarse + out["conf_matrix_f"].mean() + out["sim_matrix_ff"].mean()).backward()
        _wait()

    return {"ms_per_step": timed(call, 1, args.small)["ms_per_pair"]}


def _images(size: Size, batch: int) -> dict[str, torch.Tensor]:
    both = images(size, batch)
    return {f"image{i}": torch.tensor(both[i][:, None], device=_DEVICE) for i in (0, 1)}


def _wait() -> None:
    if _DEVICE == "cuda":
        torch.cuda.synchronize()
