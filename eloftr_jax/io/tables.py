"""Text files of rows: pairs, points, cameras and matrices, as people and spreadsheets save them."""

import csv
import re
import shlex
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from eloftr_jax.errors import InputError
from eloftr_jax.io.files import PathLike, read_text

IMAGE_SUFFIXES = {
    *(".jpg", ".jpeg", ".png", ".tif", ".tiff", ".webp", ".ppm", ".pgm", ".pnm", ".bmp"),
    *(".gif", ".avif", ".heic", ".heif"),
}
_SUFFIX = "(?:" + "|".join(map(re.escape, sorted(IMAGE_SUFFIXES))) + ")"
_NUMBER = r"[-+\u2212]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?"
_SHEET_ERROR = r"#(?:N/A\b|[A-Z/0]{3,}[!?])"
_POINT_COLUMNS = (("x", "y"), ("x0", "y0"), ("u", "v"), ("col", "row"), ("column", "row"))


class Row(NamedTuple):
    where: str  # the file and line, for errors
    fields: list[str]
    # With a separator other than spaces: the fields by column, empty ones included.
    cells: Sequence[str] = ()

    def numbers(self, start: int = 0, finite: bool = True) -> Float[np.ndarray, " n"]:
        values = []
        for field in self.fields[start:]:
            try:
                values.append(float(field.replace("\u2212", "-")))
            except ValueError:
                hint = "; write decimals with a point" if "," in field else ""
                raise InputError(f"{self.where}: {field!r} is not a number{hint}") from None
            if finite and not np.isfinite(values[-1]):
                raise InputError(f"{self.where}: {field!r} is not a finite number")
        return np.array(values)

    def without_notes(self) -> "Row":
        """From its first image name, if it has columns, and without words after its last number."""
        fields = self.fields[next((i for i, x in enumerate(self.fields) if is_image(x)), 0) if self.cells else 0 :]
        last = max((i for i, field in enumerate(fields) if is_number(field)), default=len(fields))
        return self._replace(fields=fields[: last + 1])


def is_image(field: str) -> bool:
    return bool(re.search(rf"{_SUFFIX}$", field, re.IGNORECASE))


def is_number(field: str) -> bool:
    return bool(re.fullmatch(rf"{_NUMBER}|[-+]?(nan|inf)", field, re.IGNORECASE))


def read_rows(path: PathLike) -> list[Row]:
    """Tabs, semicolons or commas part the fields if they suit the whole file; else spaces do. # starts a comment."""
    lines = {}
    for number, line in enumerate(read_text(path).replace("\ufeff", "").replace("\xa0", " ").split("\n"), start=1):
        line = re.split(r'(?:^|\s)#(?=(?:[^"]*"[^"]*")*[^"]*$)', line)[0] if _is_remark(line) else line
        if line.strip(" \t,;") and not re.fullmatch(rf"sep=.\s*|\s*(?!{_SHEET_ERROR})#.*", line):
            lines[f"{path}, line {number}"] = line
    if not lines:
        raise InputError(f"{path}: the file has no entries")
    mark = next((mark for mark in "\t;," if _suits(mark, list(lines.values()))), None)
    rows = []
    for where, line in lines.items():
        try:
            cells = _cells(line, mark) if mark else []
            rows.append(Row(where, [cell for cell in cells if cell] if mark else _words(line), cells))
        except (ValueError, csv.Error):
            raise InputError(f"{where}: a quote is not closed") from None
    return rows


def _is_remark(line: str) -> bool:
    """As opposed to a name such as `shot #2.jpg`, or a cell that a spreadsheet could not compute."""
    return not re.search(rf"\s#\d[^\s,;]*{_SUFFIX}|{_SHEET_ERROR}", line, re.IGNORECASE)


def _cells(line: str, mark: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line], delimiter=mark, skipinitialspace=True))]


def _suits(mark: str, lines: Sequence[str]) -> bool:
    """It occurs, and leaves no leading cell that plainly holds two things."""
    joined = re.compile(rf"{_SUFFIX}\s*[\s,;]\s*\S|^{_NUMBER}(\s+{_NUMBER})+$|^[A-Z_]+\s+\d+\s+\d", re.IGNORECASE)
    try:
        rows = [_cells(line.strip(" "), mark) for line in lines]
    except csv.Error:
        return False
    rows = [[cell for cell in row if cell] for row in rows if any(row)]
    return any(len(row) > 1 for row in rows) and not any(joined.search(cell) for row in rows for cell in row[:2])


def _words(line: str) -> list[str]:
    lexer = shlex.shlex(line, posix=True)
    # Backslashes and apostrophes belong to file names.
    lexer.whitespace_split, lexer.commenters, lexer.escape, lexer.quotes = True, "", "", '"'
    words = list(lexer)
    for mark in ";,":
        if mark in line and (len(words) == 1 or all(word.endswith(mark) for word in words[:-1])):
            return [cell for cell in _cells(line, mark) if cell]
    return words


def read_named_rows(path: PathLike) -> list[Row]:
    """Rows that name images, without the header, or a title and a header, above them."""
    rows = read_rows(path)
    first = next((i for i, row in enumerate(rows[:3]) if any(map(is_image, row.fields))), 0)
    # A row with an unknown suffix is an entry, and will be reported.
    return rows if any(re.search(r"\w\.[a-zA-Z]\w{1,3}$", row.fields[0]) for row in rows[:first]) else rows[first:]


def read_matrix(path: PathLike, shape: tuple[int, int], finite: bool = True) -> Float[np.ndarray, "rows columns"]:
    values = np.concatenate([row.numbers(finite=finite) for row in read_rows(path)])
    if len(values) != shape[0] * shape[1]:
        raise InputError(f"{path}: expected a {shape[0]}x{shape[1]} matrix, but found {len(values)} numbers")
    return values.reshape(shape)


def read_pairs(path: PathLike) -> list[tuple[str, str]]:
    """Two image names a line. Other columns are ignored."""
    pairs = []
    for row in read_named_rows(path):
        names = [field for field in row.fields if is_image(field)]
        if len(names) < 2 or not row.cells:
            # Between spaces, a further word could be part of a name.
            clear = names[:2] == row.fields[:2] or all(map(is_number, row.fields[2:]))
            if len(row.fields) < 2 or not clear or (names and is_number(row.fields[1])):
                raise InputError(f'{row.where}: expected two image names; put "quotes" around a name with spaces')
            names = row.fields
        pairs.append((image_name(names[0]), image_name(names[1])))
    return pairs


def read_points(path: PathLike) -> Float[np.ndarray, "n 2"]:
    """The columns that a header calls x and y, or else the first two numbers of each line."""
    rows = read_rows(path)
    first = next((i for i, row in enumerate(rows[:3]) if sum(map(is_number, row.fields)) > 0), 0)
    header, rows = rows[first - 1] if first else Row("", []), rows[first:]
    titles = [re.sub(r"[\s_]*[(\[]?(px|pixels?)[)\]]?$", "", t.lower()) for t in header.cells or header.fields]
    columns = next(([titles.index(x), titles.index(y)] for x, y in _POINT_COLUMNS if {x, y} <= set(titles)), None)
    points = []
    for row in rows:
        cells = row.cells or row.fields
        values = [cells[i] for i in columns if i < len(cells)] if columns else list(filter(is_number, cells))
        if len(values) < 2:
            raise InputError(f"{row.where}: expected two numbers, x and y")
        points.append(Row(row.where, values[:3]).numbers())
    counts = len(points) > 1 and all(len(p) > 2 and p[0] == points[0][0] + i for i, p in enumerate(points))
    if counts and points[0][0] in (0, 1):
        raise InputError(f"{path}: the first column may be a count; add a header that names the columns x and y")
    return np.array([point[:2] for point in points])


def image_name(field: str) -> str:
    """Lists written on Windows part folders with backslashes."""
    return field.replace("\\", "/").removeprefix("./")
