"""`evaluate`: the core's benchmarks, for any weights, `Matcher` or function."""

import os
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from eloftr_jax.data.checking import checks
from eloftr_jax.data.pair import Pair
from eloftr_jax.errors import require
from eloftr_jax.evaluation.baselines import sift
from eloftr_jax.evaluation.cases import Cases, Files, Pairs
from eloftr_jax.evaluation.compare import compare
from eloftr_jax.evaluation.predictions import MatchFunction, Network
from eloftr_jax.evaluation.protocol import read_protocol
from eloftr_jax.evaluation.run import Metric
from eloftr_jax.evaluation.tasks import read_task
from eloftr_jax.io.files import PathLike
from eloftr_jax.io.locations import locate
from eloftr_jax.loading import load_weights, with_stages
from eloftr_jax.matcher import Matcher
from eloftr_jax.model.config import Precision, Variant
from eloftr_jax.model.weights import Weights
from eloftr_jax.projects.bundled.protocol import Protocol

Method = PathLike | Weights | Matcher | MatchFunction | None
# How homographies are scored, as on HPatches.
_PLANES = [f"scoring.{x}" for x in ("ransac_px=3", "lo_ransac_px=3", "correct_below=3", "auc_at=[3,5,10]")]


def evaluate(
    methods: Method | Sequence[Method] | Mapping[str, Method],
    task: str | None = None,
    *,
    data: Iterable[Pair] | PathLike | None = None,
    metrics: Mapping[str, Metric] | None = None,
    images: PathLike | None = None,
    pairs: PathLike | None = None,
    index: PathLike | None = None,
    count: int = 1500,
    config: PathLike | Protocol | None = None,
    overrides: Sequence[str] = (),
    estimator: str | None = None,
    output: PathLike | None = None,
    json_path: PathLike | None = None,
    overwrite: bool = False,
    check: bool = True,
    variant: Variant = "full",
    precision: Precision = "auto",
    threshold: float | None = None,
    preset: str | None = None,
    align: bool | None = None,
    batch_size: int = 1,
    workers: int | None = None,
) -> dict[str, Any]:
    """Scores as `eloftr eval` does, and returns what that writes as JSON. The other keywords are its options.

    Args:
        methods: weights (None is the bundled ones), a `Matcher`, "sift", or a function from two grey uint8 images to
            `Matches` or to (points0, points1). A list or dict of them gives {"methods": {name: results}}, where each
            after the first has its `difference` from the first.
        task: "megadepth", "scannet", "hpatches" or "pose".
        data: in place of a task, `Pair`s or a prepared set, of which at most `count` pairs are taken.
        metrics: {name: function(matches, pair)}. Each one's mean stands under its name.
        output: a folder for the cache and the pictures. Without it nothing is cached or drawn.
    """
    rules = {
        "give a task, or data": (task is None) != (data is None),
        "the batch size, the count and the workers must be positive": min(
            batch_size, count, 1 if workers is None else workers
        )
        > 0,
        "there are no methods to evaluate": not isinstance(methods, Mapping | list | tuple) or len(methods) > 0,
    }
    require("", rules)
    overrides, workers = (
        [*([f"scoring.estimator={estimator}"] if estimator else []), *overrides],
        workers or min(os.cpu_count() or 1, 32),
    )
    protocol = read_protocol(Protocol, task or "pose", config, overrides)
    cases: Cases
    with checks(check):
        if task:
            cases = Files(read_task(task, images, pairs, index), protocol, workers, pairs or index)
        elif isinstance(data, str | os.PathLike):
            from eloftr_jax.data.listing import SetPairs

            cases = Pairs(SetPairs(data, protocol.resize.max_size, count), workers)
        else:
            cases = Pairs(data, workers)
    if not task and not config and all(truth is None or truth.K is None for truth in cases.truths):
        protocol = read_protocol(Protocol, "pose", None, [*_PLANES, *overrides])
    usual = {
        "variant": variant,
        "precision": precision,
        "threshold": threshold,
        "align": align,
        "batch_size": batch_size,
    }
    usual |= {"search": protocol.search, "max_size": 2**20 if task else protocol.resize.max_size}

    def prepared(method: Method) -> Network | MatchFunction:
        if not isinstance(method, Matcher) and (callable(method) or (isinstance(method, str) and method == "sift")):
            return method if callable(method) else sift
        weights = method.source if isinstance(method, Matcher) else method
        weights = weights if isinstance(weights, Weights) else load_weights(weights, preset=preset)
        options = usual | (own := method.options if isinstance(method, Matcher) else {})
        weights = with_stages(weights, options["align"], polish=options.get("polish", True))
        used = weights.config.effective(options["variant"])
        model = protocol.matching.applied_to(weights.config, used).with_threshold(used, options["threshold"])
        matcher = Matcher(Weights(model, weights.variables), **options)
        stated = {
            key: x if isinstance(x, int | float | str) else getattr(x, "__name__", str(x)) for key, x in own.items()
        }
        return Network(matcher.pipeline, matcher.max_size, stated)

    several, folder = isinstance(methods, Mapping | list | tuple), None if output is None else locate(output)
    named = _named(methods if several else [methods])
    return compare(
        {name: partial(prepared, method) for name, method in named.items()},
        cases,
        protocol,
        metrics or {},
        task=task or "data",
        several=several,
        folder=folder,
        report=locate(json_path) if json_path else folder and folder / "results.json",
        read=[x for x in (pairs, index, config, *named.values()) if isinstance(x, str | os.PathLike)],
        overwrite=overwrite,
        workers=workers,
    )


def _named(methods: Any) -> dict[str, Method]:
    if isinstance(methods, Mapping):
        return dict(methods)
    named: dict[str, Method] = {}
    for number, method in enumerate(methods, start=1):
        name = "bundled" if method is None else getattr(method, "__name__", type(method).__name__)
        name = os.fspath(method) if isinstance(method, str | os.PathLike) else name
        named[f"{name} ({number})" if name in named else name] = method
    return named
