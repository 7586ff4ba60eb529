"""One method on a whole benchmark: predict, score, and gather from all hosts."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from eloftr_jax.errors import InputError
from eloftr_jax.evaluation.comparison import Column
from eloftr_jax.evaluation.dense import LIMITS
from eloftr_jax.evaluation.device_scoring import DeviceScorer
from eloftr_jax.evaluation.predictions import MatchFunction, Network, Predictions, Work, call_on_pairs
from eloftr_jax.evaluation.protocol import Protocol, ScoringConfig
from eloftr_jax.evaluation.scoring import Score, Truth, are_correct, score_pair
from eloftr_jax.inference.digests import weights_digest
from eloftr_jax.io.drawing import draw_matches, save_picture
from eloftr_jax.io.prefetch import map_ahead
from eloftr_jax.io.settings import to_dict
from eloftr_jax.matches import Matches
from eloftr_jax.runtime import hosts

VERSION = 1
PARTS = "compiling", "loading", "matching", "estimating"
# From a pair's matches and the pair to a number; or to None or NaN, to leave that pair out.
Metric = Callable[[Matches, Any], Any]
# How many pairs the devices may be scoring while the host goes on.
_FLYING = 32
# For homographies among pairs with poses.
_PLANES = ScoringConfig(ransac_px=3, shuffles=1, correct_below=3, auc_at=(3, 5, 10))
_SHARES = [f"within_{limit}px" for limit in LIMITS]


def score_method(
    method: Network | MatchFunction,
    work: Work,
    protocol: Protocol,
    metrics: Mapping[str, Metric],
    cache: Path | None,
    pictures: Sequence[Path],
) -> tuple[dict[str, Any], dict[str, Column]]:
    """The results, on every host, and the columns behind their scores. The worst pairs are drawn to `pictures`."""
    cases, config = work.cases, protocol.scoring
    posed = any(truth and truth.K is not None for truth in cases.truths)
    truths = {i: truth for i, truth in enumerate(cases.truths) if truth and (truth.K is not None) == posed}
    scorer = DeviceScorer(truths, config) if config.estimator == "jax" else None
    settings = {"resize": to_dict(protocol.resize), "scoring": to_dict(config)}
    if isinstance(method, Network):
        predictions = Predictions(work, method, cache)
        found = predictions.run(scorer if len(truths) == len(cases) else None)
        settings |= _settings(method)
    else:
        predictions, found = None, call_on_pairs(method, work)
    scored = _on_devices(found, truths, scorer) if scorer else _on_host(found, truths, config, work.workers)

    names = ["matches", "correct", "precision", "corner", *_SHARES, *metrics]
    table, worst = np.zeros((len(cases), len(names) + config.shuffles), np.float32), dict[int, Matches]()
    silent = None if hosts.is_first() else True
    with work.watch as watch:
        for index, matches, score in tqdm(watch.timed("estimating", scored), total=len(work.mine), disable=silent):
            with watch.part("estimating"):
                row = _measured(work, index, matches, score, metrics)
            errors = score.errors if score else [np.nan] * config.shuffles
            table[index], worst[index] = [*(row.get(name, np.nan) for name in names), *errors], matches
            if len(worst) > len(pictures):
                del worst[min(worst, key=lambda i: (_badness(table[i], len(names)), -i))]
    table = hosts.total(table).astype(float)
    reused = int(hosts.total(np.array(predictions.reused if predictions else 0)))
    values, errors = {name: table[:, i] for i, name in enumerate(names)}, table[:, len(names) :]

    columns = {f"auc@{limit}": Column(errors, limit) for limit in config.auc_at}
    columns |= {f"corner_auc@{limit}": Column(values["corner"][:, None], limit) for limit in _PLANES.auc_at}
    columns |= {name: Column(values[name][:, None]) for name in _SHARES}
    columns = {name: x for name, x in columns.items() if len(x.known)}
    columns |= {name: Column(values[name][:, None]) for name in metrics}
    for path, index in zip(
        pictures, sorted(range(len(cases)), key=lambda i: -_badness(table[i], len(names))), strict=False
    ):
        if index in worst:
            _draw(work, index, worst[index], truths.get(index), errors[index], config, path)

    seconds, counts = sum(watch.seconds.values()), values["matches"]
    return {
        "version": VERSION,
        **{name: column.score() for name, column in columns.items()},
        "intervals": {name: column.interval() for name, column in columns.items()},
        "precision": Column(values["precision"][:, None]).score(),
        "pairs": len(cases),
        "failed_pairs": int((np.isinf(errors).all(axis=1) | (counts == 0)).sum()),
        "matches": {
            "mean": counts.mean(),
            "median": np.median(counts),
            "min": int(counts.min()),
            "max": int(counts.max()),
        },
        "time": {
            "seconds": seconds,
            "seconds_per_pair": (seconds - watch.seconds["compiling"]) / len(cases),
            **{part: max(watch.seconds[part], 0.0) for part in PARTS},
            "cached_pairs": reused,
        },
        "settings": settings,
        "per_pair": [
            {
                "images": cases.names[i],
                "matches": int(counts[i]),
                "correct": int(values["correct"][i]),
                "errors": [_finite(error) for error in errors[i].tolist()] if i in truths else [],
                **{name: _finite(values[name][i]) for name in columns if name in values},
            }
            for i in range(len(cases))
        ],
    }, columns


def _measured(
    work: Work, index: int, found: Matches, score: Score | None, own: Mapping[str, Metric]
) -> dict[str, float]:
    """Without an estimator's truth, a match is correct within 3 px."""
    row: dict[str, float] = {"matches": len(found), "correct": 0}
    if (far := work.cases.distances(index, found)) is not None:
        judged = max(np.isfinite(far).sum(), 1)
        row |= {name: 100 * (far < limit).sum() / judged for name, limit in zip(_SHARES, LIMITS, strict=True)}
        row |= {"correct": (far < 3).sum(), "precision": row["within_3px"]}
    if score:
        row |= {
            "matches": score.matches,
            "correct": score.correct,
            "precision": 100 * score.correct / max(score.matches, 1),
        }
    elif truth := work.cases.truths[index]:
        row["corner"] = score_pair(found, truth, _PLANES).errors[0]
    for name, metric in own.items():
        value = metric(*work.cases.as_given(index, found))
        try:
            row[name] = np.nan if value is None else float(value)
        except (TypeError, ValueError):
            raise InputError(f"metrics: {name} must return one number for a pair, not {type(value).__name__}") from None
    return row


def _badness(row: np.ndarray, first_error: int) -> float:
    """A pair's typical error, or without one its share of wrong matches."""
    error = np.median(row[first_error:])
    return float(np.nan_to_num(1 - row[2] / 100) if np.isnan(error) else error)


def _draw(
    work: Work, index: int, found: Matches, truth: Truth | None, errors: np.ndarray, config: ScoringConfig, path: Path
) -> None:
    shown, good, error = found.best(config.max_matches), None, ""
    if truth:
        good = are_correct(shown, truth, config)
        error = f"error {np.median(errors):.1f} {'px' if truth.K is None else 'degrees'}, "
    elif (far := work.cases.distances(index, shown)) is not None:
        shown, good = shown[np.isfinite(far)], far[np.isfinite(far)] < 3
    image0, image1 = work.cases.images(index)
    caption = f"pair {index}: {error}{len(shown)} matches"
    save_picture(draw_matches(image0, image1, shown.keypoints0, shown.keypoints1, good, caption), path)


def _finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _settings(network: Network) -> dict[str, Any]:
    engine = network.pipeline.engine
    weights = {"weights_sha256": weights_digest(engine.weights), "model": to_dict(engine.weights.config)}
    applied = {"matcher": network.pipeline.settings, "own_options": network.options}
    return {"variant": engine.variant, "precision": engine.precision, **weights, **applied}


Found = Iterator[tuple[int, Matches]]
Scored = Iterator[tuple[int, Matches, Score | None]]


def _on_host(found: Found, truths: Mapping[int, Truth], config: ScoringConfig, workers: int) -> Scored:
    return map_ahead(lambda x: (*x, score_pair(x[1], truths[x[0]], config) if x[0] in truths else None), found, workers)


def _on_devices(found: Found, truths: Mapping[int, Truth], scorer: DeviceScorer) -> Scored:
    flying: deque[tuple[int, Matches]] = deque()
    for item in found:
        if item[0] not in truths:
            yield *item, None
            continue
        scorer.upload(*item)
        flying.append(item)
        if len(flying) > _FLYING:
            yield *flying[0], scorer.result(flying.popleft()[0])
    yield from ((index, matches, scorer.result(index)) for index, matches in flying)
