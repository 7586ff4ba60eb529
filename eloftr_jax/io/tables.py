"""Text files of rows: pair lists, cameras and matrices, as people save them."""

import csv
import re
import shlex
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from eloftr_jax.errors import InputError
from eloftr_jax.io.files import PathLike, read_text


class Row(NamedTuple):
    where: str  # the file and line, for errors
    fields: list[str]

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


def read_rows(path: PathLike) -> list[Row]:
    """Fields are parted by white space, or else by commas or semicolons. Quotes protect spaces; # starts a comment."""
    rows = []
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        where = f"{path}, line {number}"
        try:
            fields = _split(line.replace("\ufeff", "").replace("\xa0", " ").strip())
        except (ValueError, csv.Error):
            raise InputError(f"{where}: a quote is not closed") from None
        if fields:
            rows.append(Row(where, fields))
    if not rows:
        raise InputError(f"{path}: the file has no entries")
    return rows


def _split(line: str) -> list[str]:
    line = re.split(r'(?:^|\s)#(?=(?:[^"]*"[^"]*")*[^"]*$)', line)[0] if not line.startswith("#") else ""
    lexer = shlex.shlex(line, posix=True)
    # Backslashes and apostrophes belong to file names.
    lexer.whitespace_split, lexer.commenters, lexer.escape, lexer.quotes = True, "", "", '"'
    fields = list(lexer)
    for mark in ";,":
        if mark in line and (len(fields) == 1 or all(field.endswith(mark) for field in fields[:-1])):
            return [field.strip() for field in next(csv.reader([line], delimiter=mark, skipinitialspace=True)) if field]
    return fields


def read_matrix(path: PathLike, shape: tuple[int, int], finite: bool = True) -> Float[np.ndarray, "rows columns"]:
    values = np.concatenate([row.numbers(finite=finite) for row in read_rows(path)])
    if len(values) != shape[0] * shape[1]:
        raise InputError(f"{path}: expected a {shape[0]}x{shape[1]} matrix, but found {len(values)} numbers")
    return values.reshape(shape)


def read_pairs(path: PathLike) -> list[tuple[str, str]]:
    """Two image names a line. Numbers after them, such as a pose, are ignored."""
    rows = read_rows(path)
    for row in rows:
        if len(row.fields) < 2 or not all(re.fullmatch(r"[-+.\deE]+", field) for field in row.fields[2:]):
            raise InputError(f'{row.where}: expected two image names; put "quotes" around a name with spaces')
    return [(image_name(row.fields[0]), image_name(row.fields[1])) for row in rows]


def image_name(field: str) -> str:
    """Lists written on Windows part folders with backslashes."""
    return field.replace("\\", "/").removeprefix("./")
