"""A benchmark's results for people: a table and a recall curve."""

from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from eloftr_jax.evaluation.metrics import recall_curve
from eloftr_jax.evaluation.protocol import PaperRow
from eloftr_jax.io.files import atomic
from eloftr_jax.io.printing import format_table


def results_table(results: dict[str, Any], paper: PaperRow) -> str:
    """The paper's row is shown only beside the complete data set."""
    areas = [key for key in results if key.startswith("auc@")]
    ours = [*(results[key] for key in areas), results["precision"], results["matches"]["mean"], results["pairs"]]
    rows = [["measured", *ours]]
    reported = getattr(paper, results["settings"]["variant"])
    if results["pairs"] == paper.pairs and len(reported) == len(areas):
        rows.append(["paper", *reported, "", "", paper.pairs])
    return format_table(["", *(key.upper() for key in areas), "precision", "matches", "pairs"], rows)


def plot_recall(errors: Float[np.ndarray, "..."], limit: float, unit: str, path: Path) -> None:
    figure = Figure(figsize=(5, 3.5), layout="constrained")
    axes = figure.subplots()
    error, recall = recall_curve(errors, limit)
    axes.plot(error, 100 * recall)
    axes.set(xlim=(0, limit), ylim=(0, 101), xlabel=f"error ({unit})", ylabel="recall (%)")
    axes.grid(alpha=0.3)
    with atomic(path) as scratch:
        figure.savefig(scratch, dpi=150)
