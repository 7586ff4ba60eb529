"""One method on a whole benchmark: predict, score, and gather from all hosts."""

from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from eloftr_jax.evaluation.comparison import Errors, intervals
from eloftr_jax.evaluation.device_scoring import DeviceScorer
from eloftr_jax.evaluation.inputs import load_resized
from eloftr_jax.evaluation.metrics import auc
from eloftr_jax.evaluation.predictions import MatchFunction, Predictions, Work, call_on_pairs
from eloftr_jax.evaluation.protocol import Protocol, ScoringConfig
from eloftr_jax.evaluation.scoring import Score, Truth, are_correct, score_pair, truth_of
from eloftr_jax.inference import hosts
from eloftr_jax.inference.digests import weights_digest
from eloftr_jax.inference.engine import Engine
from eloftr_jax.io.drawing import draw_matches, save_picture
from eloftr_jax.io.prefetch import map_ahead
from eloftr_jax.io.settings import to_dict
from eloftr_jax.matches import Matches

VERSION = 1
PARTS = "compiling", "loading", "matching", "estimating"
# How many pairs the devices may be scoring while the host goes on.
_FLYING = 32


def score_method(
    method: Engine | MatchFunction, work: Work, protocol: Protocol, cache: Path | None, pictures: Sequence[Path]
) -> tuple[dict[str, Any], Errors]:
    """The results, on every host. The worst pairs are drawn to `pictures`."""
    pairs, plans, config = work.pairs, work.plans, protocol.scoring
    truths = [truth_of(x, (plans[x.shot0.path], plans[x.shot1.path]), config, i) for i, x in enumerate(pairs)]
    scorer = DeviceScorer(truths, config) if config.estimator == "jax" else None
    settings = {"resize": to_dict(protocol.resize), "scoring": to_dict(config)}
    if isinstance(method, Engine):
        predictions = Predictions(work, method, cache)
        found = predictions.run(scorer)
        settings |= _settings(method)
    else:
        predictions, found = None, call_on_pairs(method, work)
    scored = _on_devices(found, scorer) if scorer else _on_host(found, truths, config, work.workers)

    table, worst = np.zeros((len(pairs), 2 + config.shuffles), np.float32), dict[int, Matches]()
    silent = None if hosts.is_first() else True
    with work.watch as watch:
        for index, matches, score in tqdm(watch.timed("estimating", scored), total=len(work.mine), disable=silent):
            table[index], worst[index] = (score.matches, score.correct, *score.errors), matches
            if len(worst) > len(pictures):
                del worst[min(worst, key=lambda i: (np.median(table[i, 2:]), -i))]
    table = hosts.total(table).astype(float)
    reused = int(hosts.total(np.array(predictions.reused if predictions else 0)))
    counts, correct, errors = table[:, 0], table[:, 1], table[:, 2:]

    typical, unit = np.median(errors, axis=1), "px" if pairs[0].is_planar else "degrees"
    for path, index in zip(pictures, np.argsort(-typical, kind="stable").tolist(), strict=False):
        if index in worst:
            shown = worst[index].best(config.max_matches)
            image0, image1 = (load_resized(shot, plans[shot.path]) for shot in pairs[index][:2])
            caption = f"pair {index}: error {typical[index]:.1f} {unit}, {len(shown)} matches"
            good = are_correct(shown, truths[index], config)
            save_picture(draw_matches(image0, image1, shown.keypoints0, shown.keypoints1, good, caption), path)

    seconds = sum(watch.seconds.values())
    return {
        "version": VERSION,
        **{f"auc@{limit}": auc(errors, limit) for limit in config.auc_at},
        "intervals": intervals(errors, config.auc_at),
        "precision": float(100 * np.mean(correct / np.maximum(counts, 1))),
        "pairs": len(pairs),
        "failed_pairs": int(np.isinf(errors).all(axis=1).sum()),
        "matches": {
            "mean": counts.mean(),
            "median": np.median(counts),
            "min": int(counts.min()),
            "max": int(counts.max()),
        },
        "time": {
            "seconds": seconds,
            "seconds_per_pair": (seconds - watch.seconds["compiling"]) / len(pairs),
            **{part: max(watch.seconds[part], 0.0) for part in PARTS},
            "cached_pairs": reused,
        },
        "settings": settings,
        "per_pair": [
            {
                "images": [str(pair.shot0.path), str(pair.shot1.path)],
                "matches": int(row[0]),
                "correct": int(row[1]),
                "errors": [error if np.isfinite(error) else None for error in row[2:].tolist()],
            }
            for pair, row in zip(pairs, table, strict=True)
        ],
    }, errors


def _settings(engine: Engine) -> dict[str, Any]:
    weights = {"weights_sha256": weights_digest(engine.weights), "model": to_dict(engine.weights.config)}
    return {"variant": engine.variant, "precision": engine.precision, **weights}


def _on_host(
    found: Iterator[tuple[int, Matches]], truths: Sequence[Truth], config: ScoringConfig, workers: int
) -> Iterator[tuple[int, Matches, Score]]:
    return map_ahead(lambda item: (*item, score_pair(item[1], truths[item[0]], config)), found, workers)


def _on_devices(found: Iterator[tuple[int, Matches]], scorer: DeviceScorer) -> Iterator[tuple[int, Matches, Score]]:
    flying: deque[tuple[int, Matches]] = deque()
    for item in found:
        scorer.upload(*item)
        flying.append(item)
        if len(flying) > _FLYING:
            yield *flying[0], scorer.result(flying.popleft()[0])
    yield from ((index, matches, scorer.result(index)) for index, matches in flying)
