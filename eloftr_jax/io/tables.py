"""Text files of rows, as people and spreadsheets save them."""

import csv
import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from eloftr_jax.errors import InputError
from eloftr_jax.io.files import PathLike, read_text

_NUMBER = r"[-+\u2212]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?"
_SHEET_ERROR = r"#(?:N/A\b|[A-Z/0]{3,}[!?])"
FILE_NAME = r"\S\.[a-zA-Z]\w{2,3}"
# The wrong separator leaves a cell that plainly holds two things.
_JOINED = re.compile(rf"{FILE_NAME}\s*[\s,;]\s*\S|^{_NUMBER}(\s+{_NUMBER})+$|^[A-Z_]+\s+\d+\s+\d")
# A title and a header take this many lines at most.
_HEAD = 6


class Row(NamedTuple):
    where: str  # the file and line, for errors
    fields: list[str]  # by column, empty ones included
    spaced: bool = True  # only spaces part them
    commas: bool = False  # are decimal marks

    def numbers(self, columns: Iterable[int], finite: bool = True) -> Float[np.ndarray, " n"]:
        values = []
        for field in (self.fields[i] if i < len(self.fields) else "" for i in columns):
            if not is_number(field) or ("," in field and not self.commas):
                hint = "; write decimals with a point" if "," in field else ""
                raise InputError(f"{self.where}: {repr(field) if field else 'an empty cell'} is not a number{hint}")
            values.append(float(field.replace("\u2212", "-").replace(",", ".")))
            if finite and not np.isfinite(values[-1]):
                raise InputError(f"{self.where}: {field!r} is not a finite number")
        return np.array(values)


class Table(NamedTuple):
    titles: list[str]  # in lower case; empty without a header
    rows: list[Row]
    commented: bool = False  # The titles are a comment's words, so they may be no header at all.


def is_number(field: str) -> bool:
    return bool(re.fullmatch(rf"{_NUMBER}|[-+]?(nan|inf)", field, re.IGNORECASE))


def read_table(path: PathLike, is_entry: Callable[[Row], bool] = bool, root: Path | None = None) -> Table:
    """Above the first entry, the last row without numbers is the header. Names of files start at `root`."""
    lines: dict[str, str] = {}
    remarks: dict[int, str] = {}
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        if _is_remark(line := line.strip(" \x1a"), root):
            remarks[len(lines)] = line.lstrip("#\t ")
        elif re.search(r"[^\s,;]", line) and not re.fullmatch(r"sep=.", line):
            lines[f"{path}, line {number}"] = re.sub(
                rf'\s#(?!\S*{FILE_NAME}|{_SHEET_ERROR[1:]})(?=\s|[^"]*$).*', "", line
            )
    if not lines:
        raise InputError(f"{path}: the file has no entries")
    # Tabs, semicolons or commas part the fields if they suit the whole file; else spaces do.
    mark = next((mark for mark in "\t;," if _suits(mark, lines)), " ")
    cells = {where: _cells(line, mark, where) for where, line in lines.items()}
    marked = [x for row in cells.values() for x in row if is_number(x) and re.search("[.,]", x)]
    thousands = mark != ";" and all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", x) for x in marked)
    commas = mark != " " and all("," in x for x in marked) and not thousands
    rows = [Row(where, fields, mark == " ", commas) for where, fields in cells.items()]
    first = next((i for i, row in enumerate(rows[:_HEAD]) if is_entry(row)), 0)
    worded = [i for i in range(first) if not any(is_number(x) or re.match(_SHEET_ERROR, x) for x in rows[i].fields)]
    if worded:
        return Table([x.lower() for x in rows[worded[-1]].fields], rows[worded[-1] + 1 :])
    titles = _cells(remarks.get(0, "").replace('"', ""), mark, "")
    return Table([x.lower().strip(",") for x in titles] if len(titles) == len(rows[0].fields) else [], rows, True)


def read_matrix(path: PathLike, shape: tuple[int, int], finite: bool = True) -> Float[np.ndarray, "rows columns"]:
    values = np.concatenate([row.numbers(range(len(row.fields)), finite) for row in read_table(path).rows])
    if len(values) != shape[0] * shape[1]:
        raise InputError(f"{path}: expected a {shape[0]}x{shape[1]} matrix, but found {len(values)} numbers")
    return values.reshape(shape)


def format_row(fields: Iterable[str]) -> str:
    """Parted by spaces, with quotes where `read_table` needs them."""
    return " ".join('"{}"'.format(x.replace('"', '""')) if re.search(r'^#|[\s";]', x) else x for x in fields) + "\n"


def _is_remark(line: str, root: Path | None) -> bool:
    """As opposed to a name such as `#2.jpg`, or a cell that a spreadsheet could not compute."""
    if not line.lstrip().startswith("#") or re.match(_SHEET_ERROR, line):
        return False
    name = re.match(rf"#.*?{FILE_NAME}", line)
    return not (
        name and (re.match(r"[\s,;]+#\S*\.\w", line[name.end() :]) or (root and os.path.isfile(root / name[0])))
    )


def _cells(line: str, mark: str, where: str) -> list[str]:
    line = re.sub(r"\s", " ", line) if mark == " " else line
    if line.count('"') % 2 and re.search(rf'(^|{mark})\s*"', line):
        raise InputError(f"{where}: a quote is not closed")
    try:
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=mark, skipinitialspace=True), [])]
    except csv.Error as error:
        raise InputError(f"{where}: {error}") from None
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _suits(mark: str, lines: dict[str, str]) -> bool:
    rows = [_cells(line, mark, where) for where, line in lines.items()]
    return any(len(row) > 1 for row in rows) and not any(_JOINED.search(cell) for row in rows for cell in row[:2])
