"""A benchmark's results for people: tables and a recall curve."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from eloftr_jax.evaluation.comparison import Errors
from eloftr_jax.evaluation.metrics import recall_curve
from eloftr_jax.evaluation.protocol import PaperRow
from eloftr_jax.evaluation.run import PARTS
from eloftr_jax.io.files import write_bytes
from eloftr_jax.io.marks import PLOT
from eloftr_jax.io.printing import format_table


def results_table(results: dict[str, Any], paper: PaperRow) -> str:
    """The paper's row is shown only beside the complete data set."""
    methods = results.get("methods", {"measured": results})
    first = next(iter(methods.values()))
    areas = [key for key in first if key.startswith("auc@")]

    def cells(values: dict[str, Any], form: str) -> list[str]:
        spans = {key: f" [{low:{form}}, {high:{form}}]" for key, (low, high) in values.get("intervals", {}).items()}
        return [f"{values[key]:{form}}{spans.get(key, '')}" for key in areas]

    rows = [[name, *cells(x, ".1f"), x["precision"], x["matches"]["mean"], x["pairs"]] for name, x in methods.items()]
    for name, lead in ((name, x["difference"]) for name, x in methods.items() if "difference" in x):
        rows.append([f"{name} - {lead['from']}", *cells(lead, "+.1f"), "", "", ""])
    reported = getattr(paper, first["settings"].get("variant", "full"))
    if first["pairs"] == paper.pairs and len(reported) == len(areas):
        rows.append(["paper", *reported, "", "", paper.pairs])
    return format_table(["", *(f"{key.upper()} [95%]" for key in areas), "precision", "matches", "pairs"], rows)


def times_table(results: dict[str, Any]) -> str:
    methods = results.get("methods", {"measured": results})
    return format_table(["Seconds", *PARTS], [[name, *map(x["time"].get, PARTS)] for name, x in methods.items()])


def plot_recall(errors: Mapping[str, Errors], limit: float, unit: str, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5, 3.5), layout="constrained")
    axes = figure.subplots()
    curves = [axes.plot(x, 100 * recall)[0] for x, recall in (recall_curve(e, limit) for e in errors.values())]
    axes.set(xlim=(0, limit), ylim=(0, 101), xlabel=f"error ({unit})", ylabel="recall (%)")
    axes.grid(alpha=0.3)
    if len(errors) > 1:
        axes.legend(curves, [name[-30:].replace("$", r"\$") for name in errors])
    figure.savefig(file := io.BytesIO(), format="png", dpi=150, metadata={"Software": PLOT})
    write_bytes(path, file.getvalue())
