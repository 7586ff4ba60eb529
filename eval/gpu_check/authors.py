"""The times of the authors' code, on the same weights and images."""

import argparse
from functools import partial
from typing import Any

import numpy as np
import torch

from eloftr_jax.evaluation.seeded import SHIFT, seeded_weights, shifted_pair
from eloftr_jax.model.config import CELL
from eloftr_jax.projects.bundled.config import ModelConfig
from eval.gpu_check.times import Figures, Size, shapes, step_size, timed
from eval.reference import build_reference

_DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def of_matching(args: argparse.Namespace) -> Figures:
    def call(model: Any, images: dict[str, torch.Tensor], mixed: bool) -> None:
        with torch.inference_mode(), torch.autocast(_DEVICE, enabled=mixed):
            model(dict(images))
        _wait()

    weights, torch.backends.cudnn.benchmark = seeded_weights(ModelConfig()), True
    # Compiling takes longest, so it comes last.
    for mode, variant in (("eager", "full"), ("autocast", "full"), ("autocast", "opt"), ("compile", "full")):
        for size, batch in shapes(args):
            model = build_reference(weights, variant, max(*size, 832), fused=True).to(_DEVICE)
            runner = torch.compile(model, backend="eager" if args.small else "inductor") if mode == "compile" else model
            figures = timed(partial(call, runner, _images(size, batch), mode != "eager"), batch, args.small)
            yield f"{size[0]}x{size[1]}, batch {batch}, {mode}, {variant}", figures


def of_step(args: argparse.Namespace) -> Figures:
    """The forward and backward pass, with a stand-in loss on the same three outputs, and no update."""
    (width, height), torch.backends.cudnn.benchmark = step_size(args), True
    model, data = build_reference(seeded_weights(ModelConfig())).to(_DEVICE).train(), _images((width, height), 2)
    model.coarse_matching.train_pad_num_gt_min = min(200, width * height // CELL**2 // 8)  # type: ignore[union-attr]
    cells = torch.arange(width * height // CELL**2, device=_DEVICE).reshape(height // CELL, -1)
    step = SHIFT // CELL
    cells0, cells1 = cells[step:, step:].ravel().repeat(2), cells[:-step, :-step].ravel().repeat(2)
    pairs = torch.arange(2, device=_DEVICE).repeat_interleave(len(cells0) // 2)
    data |= {"spv_b_ids": pairs, "spv_i_ids": cells0, "spv_j_ids": cells1}

    def call(mixed: bool) -> None:
        model.zero_grad()
        with torch.autocast(_DEVICE, enabled=mixed):
            model(out := dict(data))
        coarse = -out["conf_matrix"][pairs, cells0, cells1].clamp_min(1e-6).log().mean()
        (coarse + out["conf_matrix_f"].mean() + out["sim_matrix_ff"].mean()).backward()
        _wait()

    for mode in ("autocast", "eager"):
        yield f"2 pairs, {mode}", {"ms_per_step": timed(partial(call, mode != "eager"), 1, True)["ms_per_pair"]}


def _images(size: Size, batch: int) -> dict[str, torch.Tensor]:
    both = np.stack([shifted_pair(*size, seed) for seed in range(batch)], axis=1)
    return {f"image{i}": torch.tensor(both[i][:, None], device=_DEVICE) for i in (0, 1)}


def _wait() -> None:
    if _DEVICE == "cuda":
        torch.cuda.synchronize()
