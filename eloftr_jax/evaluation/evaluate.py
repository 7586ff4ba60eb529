"""`eloftr_jax.evaluate`: one method or several, on the same pairs."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from eloftr_jax.errors import InputError, require
from eloftr_jax.evaluation.comparison import intervals
from eloftr_jax.evaluation.inputs import plan
from eloftr_jax.evaluation.predictions import MatchFunction, Work
from eloftr_jax.evaluation.protocol import Protocol, read_protocol
from eloftr_jax.evaluation.report import plot_recall
from eloftr_jax.evaluation.run import VERSION, score_method
from eloftr_jax.evaluation.tasks import read_task
from eloftr_jax.inference import hosts
from eloftr_jax.inference.engine import Engine
from eloftr_jax.inference.stopwatch import Stopwatch
from eloftr_jax.io.files import PathLike, require_files, write_text
from eloftr_jax.io.locations import locate
from eloftr_jax.io.marks import is_plot
from eloftr_jax.io.outputs import check_outputs, json_with
from eloftr_jax.io.prefetch import map_ahead
from eloftr_jax.matcher import Matcher
from eloftr_jax.model.config import Precision, Variant
from eloftr_jax.model.functional import Weights
from eloftr_jax.weights.fusion import fuse
from eloftr_jax.weights.load import load_weights

Method = PathLike | Weights | Matcher | MatchFunction | None
_WORST = 5


def evaluate(
    methods: Method | Sequence[Method] | Mapping[str, Method],
    task: str,
    *,
    images: PathLike | None = None,
    pairs: PathLike | None = None,
    index: PathLike | None = None,
    config: PathLike | Protocol | None = None,
    overrides: Sequence[str] = (),
    estimator: str | None = None,
    output: PathLike | None = None,
    json_path: PathLike | None = None,
    overwrite: bool = False,
    variant: Variant = "full",
    precision: Precision = "auto",
    threshold: float | None = None,
    preset: str | None = None,
    align: bool | None = None,
    batch_size: int = 1,
    workers: int | None = None,
) -> dict[str, Any]:
    """Scores as `eloftr eval` does, and returns what that writes as JSON. The keywords are its options.

    A method is weights (None is the bundled ones), a `Matcher`, or a function from two grey uint8 images to `Matches`
    or to (points0, points1). A list or dict of methods gives {"methods": {name: results}}, where each after the first
    has its `difference` from the first. Without `output` nothing is cached or drawn.
    """
    require(
        "", {"the batch size and the workers must be positive": batch_size > 0 and (workers is None or workers > 0)}
    )
    protocol = read_protocol(task, config, [*([f"scoring.estimator={estimator}"] if estimator else []), *overrides])
    listed = read_task(task, images, pairs, index)
    shots = {shot.path: shot for pair in listed for shot in pair[:2]}
    require_files(shots)
    several = isinstance(methods, Mapping | list | tuple)
    named = _named(methods if several else [methods])

    folder = None if output is None else locate(output)
    report = locate(json_path) if json_path else folder and folder / "results.json"
    prefixes = [f"method-{number}-" if several else "" for number in range(1, len(named) + 1)]
    pictures = [[folder / f"{x}worst-{rank + 1}.png" for rank in range(_WORST) if folder] for x in prefixes]
    plots = [(path, is_plot) for paths in (*pictures, [folder / "recall.png"] if folder else []) for path in paths]
    read = [x for x in (pairs, index, config, *named.values()) if isinstance(x, str | os.PathLike)]
    check_outputs([(report, _is_report), *plots], [*read, *shots], overwrite)

    def prepared(method: Method) -> Engine | MatchFunction:
        if isinstance(method, Matcher) or callable(method):
            return method.match if isinstance(method, Matcher) else method
        weights = fuse(method) if isinstance(method, Weights) else load_weights(method, preset=preset, align=align)
        used = weights.config.effective(variant)
        model = protocol.matching.applied_to(weights.config, used).with_threshold(used, threshold)
        return Engine(Weights(model, weights.variables), used, None, precision, batch_size)

    ready, workers = [prepared(method) for method in named.values()], workers or min(os.cpu_count() or 1, 32)
    plans = dict(zip(shots, map_ahead(lambda x: plan(x, protocol.resize), shots.values(), workers), strict=True))
    hosts.wait_for_all("planned")
    results, errors, limits = {}, {}, protocol.scoring.auc_at
    for name, method, paths in zip(named, ready, pictures, strict=True):
        work = Work(listed, plans, hosts.share(range(len(listed))), workers, Stopwatch())
        results[name], errors[name] = score_method(method, work, protocol, folder and folder / "predictions", paths)
        results[name]["settings"] |= {"task": task, "weights": name}
    first, *others = named
    for name in others:
        leads = intervals(errors[name], limits, errors[first])
        results[name]["difference"] = {"from": first, "intervals": leads}
        results[name]["difference"] |= {key: results[name][key] - results[first][key] for key in leads}

    whole = {"version": VERSION, "methods": results} if several else results[first]
    if hosts.is_first() and report:
        write_text(report, json.dumps(whole, indent=1))
    if hosts.is_first() and folder:
        plot_recall(errors, max(limits), "px" if listed[0].is_planar else "degrees", folder / "recall.png")
    hosts.wait_for_all("written")
    return whole


def _named(methods: Any) -> dict[str, Method]:
    if not methods:
        raise InputError("there are no methods to evaluate")
    if isinstance(methods, Mapping):
        return dict(methods)
    named: dict[str, Method] = {}
    for number, method in enumerate(methods, start=1):
        name = "bundled" if method is None else getattr(method, "__name__", type(method).__name__)
        name = os.fspath(method) if isinstance(method, str | os.PathLike) else name
        named[f"{name} ({number})" if name in named else name] = method
    return named


def _is_report(path: Path) -> bool:
    return json_with("per_pair", "settings")(path) or json_with("methods")(path)
