"""Text files of rows, as people and spreadsheets save them."""

import csv
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from eloftr_jax.errors import InputError
from eloftr_jax.io.files import PathLike, read_text

IMAGE_SUFFIXES = {
    *(".jpg", ".jpeg", ".png", ".tif", ".tiff", ".webp", ".ppm", ".pgm", ".pnm", ".bmp"),
    *(".gif", ".avif", ".heic", ".heif"),
}
_IMAGE = rf"(?i:{'|'.join(map(re.escape, sorted(IMAGE_SUFFIXES)))})\b"
_NUMBER = r"[-+\u2212]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?"
# The wrong separator leaves a cell that plainly holds two things.
_JOINED = re.compile(rf"{_IMAGE}\s*[\s,;]\s*\S|^{_NUMBER}(\s+{_NUMBER})+$|^[A-Z_]+\s+\d+\s+\d")
# After a `#`, these are data and no comment: a file's name, two numbers, or a spreadsheet's error.
_DATA = rf"(?:.*{_IMAGE}|.*\.(?:csv|txt|npz|json)\b|.*?[\s,;]{_NUMBER}[\s,;]+{_NUMBER}|N/A\b|[A-Z/0]{{3,}}[!?])"
# A comment's line starts with "# " or holds no data. At a line's end it follows a whole name, or holds no data.
_COMMENT = re.compile(rf"^\s*#(?:\s|(?!{_DATA})).*|({_IMAGE}\"?)\s+#\s.*|\s#(?!{_DATA}).*")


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
    rows: list[Row]
    # The cells of the comment above the first row, if it has as many. It may be a header.
    remark: list[str]


def is_number(field: str) -> bool:
    return bool(re.fullmatch(rf"{_NUMBER}|[-+]?(nan|inf)", field, re.IGNORECASE))


def read_table(path: PathLike) -> Table:
    """Every line that is not blank or a comment."""
    lines, remark = dict[str, str](), ""
    for number, whole in enumerate(read_text(path).split("\n"), start=1):
        line = _COMMENT.sub(r"\1", whole).strip(" \x1a")
        if re.search(r"[^\s,;]", line) and not re.fullmatch(r"sep=.", line):
            lines[f"{path}, line {number}"] = line
        elif "#" in whole and not lines:
            remark = re.sub(r'["]|\s[(\[].*?[)\]]', "", whole).strip()  # A unit is no column.
    if not lines:
        raise InputError(f"{path}: the file has no entries")
    # Tabs, semicolons or commas part the fields if they suit the whole file; else spaces do.
    mark = next((mark for mark in "\t;," if _suits(mark, lines)), " ")
    cells = {where: _cells(line, mark, where) for where, line in lines.items()}
    marked = [x for row in cells.values() for x in row if is_number(x) and re.search("[.,]", x)]
    thousands = mark != ";" and all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", x) for x in marked)
    commas = mark != " " and all("," in x for x in marked) and not thousands
    rows = [Row(where, fields, mark == " ", commas) for where, fields in cells.items()]
    titles = ([x.strip(",") for x in _cells(text, mark, "")] for text in (remark.lstrip("#\t "), remark))
    return Table(rows, next((x for x in titles if len(x) == len(rows[0].fields)), []))


def read_matrix(path: PathLike, shape: tuple[int, int], finite: bool = True) -> Float[np.ndarray, "rows columns"]:
    values = np.concatenate([row.numbers(range(len(row.fields)), finite) for row in read_table(path).rows])
    if len(values) != shape[0] * shape[1]:
        raise InputError(f"{path}: expected a {shape[0]}x{shape[1]} matrix, but found {len(values)} numbers")
    return values.reshape(shape)


def format_row(fields: Iterable[str]) -> str:
    """Parted by spaces, with quotes where `read_table` needs them."""
    return " ".join('"{}"'.format(x.replace('"', '""')) if re.search(r'^#|[\s";]', x) else x for x in fields) + "\n"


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
