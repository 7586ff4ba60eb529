"""A benchmark's results for people: tables and a recall curve."""

import csv
import io
import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
from tabulate import tabulate

from eloftr_jax.errors import require
from eloftr_jax.evaluation.metrics import recall_curve
from eloftr_jax.evaluation.protocol import PaperRow
from eloftr_jax.evaluation.run import PARTS
from eloftr_jax.io.files import write_bytes
from eloftr_jax.io.marks import PLOT
from eloftr_jax.io.printing import format_table

_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {"[": "{[}", "]": "{]}", "*": "{*}", "-": "{-}"}
_LATEX |= {
    c: f"\\text{x}{{}}"
    for c, x in zip("\\~^<>|", ("backslash", "asciitilde", "asciicircum", "less", "greater", "bar"), strict=True)
}


def table(results: dict[str, Any], format: Literal["markdown", "latex", "csv"] = "markdown") -> str:
    """What `evaluate` returned, as a row for each method. Every score has its 95% interval."""
    require("", {f"the format must be markdown, latex or csv, not {format!r}": format in ("markdown", "latex", "csv")})
    require(
        "", {"expected what `evaluate` returns": isinstance(results, dict) and results.keys() & {"methods", "per_pair"}}
    )
    methods = results.get("methods") or {results["settings"].get("weights") or "measured": results}
    keys = _scores(next(iter(methods.values())))
    if format == "csv":
        # A spreadsheet would run a cell that starts so.
        text = partial(re.sub, r"^(?=[=+\-@\t\r])", "'")
        writer = csv.writer(file := io.StringIO(), lineterminator="\n")
        writer.writerow(
            ["method", *(text(f"{key}{end}") for key in keys for end in ("", " low", " high")), "matches", "pairs"]
        )
        for name, x in methods.items():
            scores = [value for key in keys for value in (x[key], *x.get("intervals", {}).get(key, ("", "")))]
            writer.writerow([text(str(name)), *scores, x["matches"]["mean"], x["pairs"]])
        return file.getvalue()

    def escaped(name: object) -> str:
        words = " ".join(str(name).split())
        if format == "latex":
            return re.sub(r"^-|(?<=-)-|[^-]", lambda found: _LATEX.get(found[0], found[0]), words)
        return re.sub(r"([\\`*\[\]<>|~&$]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", words)

    header = ["Method", *(escaped(_title(key)) for key in keys), "Matches"]
    rows = [[escaped(name), *_cells(x, keys), f"{x['matches']['mean']:.0f}"] for name, x in methods.items()]
    style = "latex_raw" if format == "latex" else "pipe"
    return tabulate(rows, header, style, disable_numparse=True, colalign=["left"] + ["right"] * (len(header) - 1))


def results_table(results: dict[str, Any], paper: PaperRow) -> str:
    """For a terminal. The paper's row is shown only beside the complete data set."""
    methods = results.get("methods", {"measured": results})
    keys = _scores(first := next(iter(methods.values())))
    rows = [[name, *_cells(x, keys), x["precision"], x["matches"]["mean"], x["pairs"]] for name, x in methods.items()]
    for name, lead in ((name, x["difference"]) for name, x in methods.items() if "difference" in x):
        rows.append([f"{name} - {lead['from']}", *_cells(lead, keys, "+"), "", "", ""])
    reported = getattr(paper, first["settings"].get("variant", "full"))
    if first["pairs"] == paper.pairs and len(reported) == len(keys):
        rows.append(["paper", *reported, "", "", paper.pairs])
    return format_table(["", *(f"{_title(key)} [95%]" for key in keys), "precision", "matches", "pairs"], rows)


def _scores(results: dict[str, Any]) -> list[str]:
    return list(results.get("intervals") or [key for key in results if key.startswith("auc@")])


def _is_built_in(key: str) -> bool:
    return key.startswith(("auc@", "corner_auc@", "within_"))


def _title(key: str) -> str:
    return key.replace("auc", "AUC").replace("_", " ").replace("px", " px") if _is_built_in(key) else key


def _cells(values: dict[str, Any], keys: list[str], sign: str = "") -> list[str]:
    def cell(key: str) -> str:
        numbers = values[key], *values.get("intervals", {}).get(key, ())
        value, *ends = ("nan" if x is None else f"{x:{sign}{'.1f' if _is_built_in(key) else '.4g'}}" for x in numbers)
        return f"{value} [{', '.join(ends)}]" if ends else value

    return list(map(cell, keys))


def times_table(results: dict[str, Any]) -> str:
    methods = results.get("methods", {"measured": results})
    return format_table(["Seconds", *PARTS], [[name, *map(x["time"].get, PARTS)] for name, x in methods.items()])


def plot_recall(errors: Mapping[str, np.ndarray], limit: float, unit: str, path: Path) -> None:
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
