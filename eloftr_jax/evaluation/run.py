"""A whole benchmark: predict, score, and gather from all hosts."""

import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from eloftr_jax.errors import require
from eloftr_jax.evaluation.inputs import load_resized, plan
from eloftr_jax.evaluation.metrics import auc
from eloftr_jax.evaluation.predictions import Predictions
from eloftr_jax.evaluation.protocol import Protocol
from eloftr_jax.evaluation.report import plot_recall
from eloftr_jax.evaluation.scoring import Score, score_pair
from eloftr_jax.evaluation.tasks import EvalPair
from eloftr_jax.inference import hosts
from eloftr_jax.inference.digests import weights_digest
from eloftr_jax.io.drawing import draw_matches, save_picture
from eloftr_jax.io.files import require_files
from eloftr_jax.io.locations import locate
from eloftr_jax.io.prefetch import map_ahead
from eloftr_jax.io.settings import to_dict
from eloftr_jax.matches import Matches
from eloftr_jax.model.config import Precision, Variant
from eloftr_jax.model.functional import Weights

VERSION = 1
_WORST = 5


def evaluate(
    pairs: Sequence[EvalPair],
    weights: Weights,
    protocol: Protocol,
    output: Path,
    *,
    variant: Variant = "full",
    precision: Precision = "auto",
    threshold: float | None = None,
    batch_size: int = 1,
) -> dict[str, Any]:
    """The results, on every host. Predictions and pictures go to `output`. `batch_size` is per device."""
    require("", {"the batch size must be positive": batch_size > 0, "there are no pairs to evaluate": len(pairs) > 0})
    started, threads = time.monotonic(), min(os.cpu_count() or 1, 32)
    variant = weights.config.effective(variant)
    model = protocol.matching.applied_to(weights.config, variant).with_threshold(variant, threshold)
    output, shots = locate(output), {shot.path: shot for pair in pairs for shot in (pair.shot0, pair.shot1)}
    require_files(shots)
    plans = dict(zip(shots, map_ahead(lambda shot: plan(shot, protocol.resize), shots.values(), threads), strict=True))
    predictions = Predictions(
        pairs, plans, Weights(model, weights.variables), variant, precision, output / "predictions"
    )
    hosts.wait_for_all("planned")

    def score(item: tuple[int, Matches]) -> tuple[int, Score]:
        index, pair = item[0], pairs[item[0]]
        return index, score_pair(
            item[1], pair, (plans[pair.shot0.path], plans[pair.shot1.path]), protocol.scoring, index
        )

    mine = hosts.share(range(len(pairs)))
    scored = map_ahead(score, predictions.run(mine, batch_size), threads)
    scores = dict(tqdm(scored, total=len(mine), unit="pair", disable=None if hosts.is_first() else True))

    table = np.zeros((len(pairs), 2 + protocol.scoring.shuffles), np.float32)
    for index, (errors, correct) in scores.items():
        table[index] = len(correct), correct.sum(), *errors
    table, reused = hosts.total(table).astype(float), int(hosts.total(np.array(predictions.reused)))
    counts, correct, errors = table[:, 0], table[:, 1], table[:, 2:]
    seconds, unit = time.monotonic() - started, "px" if pairs[0].is_planar else "degrees"

    for rank, index in enumerate(np.argsort(-np.median(errors, axis=1), kind="stable")[:_WORST].tolist(), start=1):
        if index in scores:
            found = predictions.load(index).best(protocol.scoring.max_matches)
            image0, image1 = (load_resized(shot, plans[shot.path]) for shot in (pairs[index].shot0, pairs[index].shot1))
            caption = f"pair {index}: error {np.median(errors[index]):.1f} {unit}, {len(found)} matches"
            picture = draw_matches(image0, image1, found.keypoints0, found.keypoints1, scores[index].correct, caption)
            save_picture(picture, output / f"worst-{rank}.png")
    if hosts.is_first():
        plot_recall(errors, max(protocol.scoring.auc_at), unit, output / "recall.png")

    settings = {"variant": variant, "precision": precision, "weights_sha256": weights_digest(weights)}
    return {
        "version": VERSION,
        **{f"auc@{limit}": auc(errors, limit) for limit in protocol.scoring.auc_at},
        "precision": float(100 * np.mean(correct / np.maximum(counts, 1))),
        "pairs": len(pairs),
        "failed_pairs": int(np.isinf(errors).all(axis=1).sum()),
        "matches": {
            "mean": counts.mean(),
            "median": np.median(counts),
            "min": int(counts.min()),
            "max": int(counts.max()),
        },
        "time": {"seconds": seconds, "seconds_per_pair": seconds / len(pairs), "cached_pairs": reused},
        "settings": settings
        | {"model": to_dict(model), "resize": to_dict(protocol.resize), "scoring": to_dict(protocol.scoring)},
        "per_pair": [
            {
                "images": [str(pair.shot0.path), str(pair.shot1.path)],
                "matches": int(row[0]),
                "correct": int(row[1]),
                "errors": [error if np.isfinite(error) else None for error in row[2:].tolist()],
            }
            for pair, row in zip(pairs, table, strict=True)
        ],
    }
