"""Several methods on the same pairs, and the files that say how they did."""

import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from eloftr_jax.errors import require
from eloftr_jax.evaluation.cases import Cases
from eloftr_jax.evaluation.predictions import MatchFunction, Network, Work
from eloftr_jax.evaluation.protocol import Protocol
from eloftr_jax.evaluation.report import plot_recall
from eloftr_jax.evaluation.run import VERSION, Metric, score_method
from eloftr_jax.io.files import PathLike, write_text
from eloftr_jax.io.ledger import Ledger
from eloftr_jax.io.marks import is_plot
from eloftr_jax.io.outputs import check_outputs, json_with
from eloftr_jax.runtime import hosts
from eloftr_jax.runtime.stopwatch import Stopwatch

_WORST = 5
_TAKEN = {"version", "intervals", "precision", "pairs", "failed_pairs", "matches", "time", "settings", "per_pair"}
_TAKEN |= {"difference", "from", "methods", "correct", "corner", "images", "errors"}


def compare(
    methods: Mapping[str, Callable[[], Network | MatchFunction]],
    cases: Cases,
    protocol: Protocol,
    metrics: Mapping[str, Metric],
    *,
    task: str,
    several: bool,
    folder: Path | None,
    report: Path | None,
    read: Sequence[PathLike],
    overwrite: bool,
    workers: int,
) -> dict[str, Any]:
    """See `eloftr_jax.evaluate`. Each method is made by its function, once the outputs have been checked."""
    for name, metric in metrics.items():
        free = isinstance(name, str) and name not in _TAKEN and not name.startswith(("auc@", "corner_auc@", "within_"))
        require("metrics", {f"the name {name!r} is taken": free, f"{name} must be a function": callable(metric)})
    prefixes = [f"method-{number}-" if several else "" for number in range(1, len(methods) + 1)]
    count = min(_WORST, len(cases))
    pictures = [[folder / f"{x}worst-{rank + 1}.png" for rank in range(count) if folder] for x in prefixes]
    plots = [path for paths in pictures for path in paths] + (
        [folder / "recall.png"] if folder and any(cases.truths) else []
    )
    check_outputs([(report, _is_report), *((path, is_plot) for path in plots)], [*read, *cases.files], overwrite)

    ready = [make() for make in methods.values()]
    hosts.wait_for_all("planned")
    results, columns = {}, {}
    for name, method, paths in zip(methods, ready, pictures, strict=True):
        work, cache = (
            Work(cases, hosts.share(range(len(cases))), workers, Stopwatch()),
            folder and folder / "predictions",
        )
        results[name], columns[name] = score_method(method, work, protocol, metrics, cache, paths)
        results[name]["settings"] |= {"task": task, "weights": name}
    first, *others = methods
    for name in others:
        leads = {key: column.interval(columns[first][key]) for key, column in columns[name].items()}
        results[name]["difference"] = {"from": first, "intervals": leads}
        results[name]["difference"] |= {key: results[name][key] - results[first][key] for key in leads}

    whole = {"version": VERSION, "methods": results} if several else results[first]
    hosts.wait_for_all("drawn")
    if hosts.is_first() and report:  # JSON has no NaN.
        write_text(report, json.dumps(json.loads(json.dumps(whole), parse_constant=lambda _: None), indent=1))
    if hosts.is_first() and folder:
        if (key := f"auc@{max(protocol.scoring.auc_at)}") in columns[first]:
            unit = "degrees" if any(truth and truth.K is not None for truth in cases.truths) else "px"
            errors = {name: columns[name][key].known for name in methods}
            plot_recall(errors, max(protocol.scoring.auc_at), unit, folder / "recall.png")
        # An earlier run's pictures would pass for this one's.
        ledger = Ledger(folder, "eval", [str(key) for keys in cases.keys for key in keys])
        for path in plots:
            ledger.add(path)
        ledger.prune([*plots, *read, *cases.files])
        ledger.save()
    hosts.wait_for_all("written")
    return whole


def _is_report(path: Path) -> bool:
    return json_with("per_pair", "settings")(path) or json_with("methods")(path)
