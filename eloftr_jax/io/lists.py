"""Lists of images, pairs and points, by three rules.

A header that we know decides the columns. One that we do not know, or spare columns of numbers without one, gets a
message. No row with data is skipped.
"""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from eloftr_jax.errors import InputError, require
from eloftr_jax.io.files import PathLike
from eloftr_jax.io.tables import IMAGE_SUFFIXES, Row, is_number, read_table

_POINT_TITLES = "x y", "x0 y0", "xm ym", "u v", "col row", "column row"
_SUMMARY = r"(?i)(grand |sub)?(totale?|sum|summe|gesamt|mean|average|avg|median|sd|std|min|max|count):?"


class Named(NamedTuple):
    titles: list[str]  # in lower case; empty without a header
    rows: list[Row]
    columns: list[int]  # those that name images
    commented: bool  # The titles are a comment's words, so they may be no header at all.


def image_name(field: str) -> str:
    """Lists written on Windows part folders with backslashes."""
    return field.replace("\\", "/").removeprefix("./")


def read_named(path: PathLike, root: Path | None = None) -> Named:
    """A table whose rows name images. Its header is the last line above them, if that holds no data."""

    def is_name(field: str) -> bool:
        return _is_image(field) or bool(root and field and os.path.isfile(root / image_name(field)))

    def has_data(row: Row) -> bool:
        """Names without a suffix, such as IM0001, are numbered as a rule."""
        numbered = sum(bool(re.search(r"\d\d", x)) and " " not in x for x in row.fields[:2])
        return any(map(is_name, row.fields)) or numbered > 1 or sum(map(is_number, row.fields)) > 1

    rows, remark = read_table(path)
    first = next((i for i, row in enumerate(rows[:6]) if has_data(row)), 0)
    titles, rows = rows[first - 1].fields if first else remark, rows[first:]
    images = {i for row in rows for i, x in enumerate(row.fields) if _is_image(x)}
    columns = sorted(images or {i for i, x in enumerate(rows[0].fields) if is_name(x)})
    return Named([title.lower() for title in titles], rows, columns, not first)


def read_pairs(path: PathLike, root: Path | None = None) -> list[tuple[str, str]]:
    """Two image names a line. Other columns are ignored."""
    return [pair for pair, _ in read_pair_rows(path, root)]


def read_pair_rows(path: PathLike, root: Path | None = None) -> list[tuple[tuple[str, str], Row]]:
    titles, rows, columns, commented = read_named(path, root)
    columns = [0, 1] if len(columns) < 2 or (rows[0].spaced and len(titles) != len(rows[0].fields)) else columns
    titled = {i: titles[i] for i in columns if i < len(titles)}
    if len(columns) > 2 and titles and not commented:
        columns = [i for i, title in titled.items() if not re.search("mask|depth|out|plot|thumb|note", title)]
        if len(columns) != 2:
            raise InputError(f"{path}: which two of {', '.join(titled.values())} are the pair? Remove the others")
    ranks = [re.fullmatch(r"(\D*)(\d)", titled.get(i, "")) for i in columns]
    backwards = ranks[0] and ranks[1] and ranks[0][1] == ranks[1][1] and ranks[0][2] > ranks[1][2]
    pairs = []
    for row in rows:
        names = [row.fields[i] if i < len(row.fields) else "" for i in columns[:2][:: -1 if backwards else 1]]
        # Between spaces, a further word could be part of a name.
        others = [x for i, x in enumerate(row.fields) if i not in columns and not is_number(x)]
        unclear = row.spaced and others and not all(map(_is_image, names))
        if not all(names) or unclear or (any(map(_is_image, names)) and any(map(is_number, names))):
            raise InputError(f'{row.where}: expected two image names; put "quotes" around a name with spaces')
        pairs.append(((image_name(names[0]), image_name(names[1])), row))
    return pairs


def read_points(
    path: PathLike, known: Sequence[str] = _POINT_TITLES, finite: bool = True
) -> Float[np.ndarray, "n columns"]:
    """The columns that one of the `known` headers names, in its order. Without a header there may be no others."""
    (rows, remark), wanted = read_table(path), known[0].split()
    advice = f"Give each column a title, and call those that hold the points {', '.join(wanted)}"
    first = next((i for i, row in enumerate(rows) if sum(map(is_number, row.fields)) > 1), len(rows))
    heads = [(i + 1, [x for x in row.fields if not (row.spaced and _is_unit(x))]) for i, row in enumerate(rows[:first])]
    for start, titles in heads or [(0, remark)]:
        if columns := _columns(titles, known):
            rows = [row for row in rows[start:] if not all(not x or _is_unit(x) for x in row.fields)]
            break
    else:
        # A line of one word is a title. pandas calls columns without a name 0, 1 and so on.
        unknown = any(len(titles) > 1 for _, titles in heads) or (remark and not rows[0].spaced)
        if unknown or first == len(rows) or rows[first].fields == [*map(str, range(len(rows[first].fields)))]:
            raise InputError(f"{path}: which columns hold what? {advice}")
        titles, rows = [], rows[first:]
        columns = sorted({i for row in rows for i, field in enumerate(row.fields) if is_number(field)})
    for row in rows:
        if word := next((x for x in row.fields if re.fullmatch(_SUMMARY, x)), None):
            raise InputError(f"{row.where}: a row called {word} is no point; remove it, or call it otherwise")
        if titles and (
            any(map(is_number, row.fields[len(titles) :])) or (row.spaced and len(row.fields) < len(titles))
        ):
            raise InputError(
                f"{row.where}: which columns hold what? It has {len(row.fields)}, the header {len(titles)}"
            )
    require(str(path), {"the file has no entries": rows})
    points = np.array([row.numbers(columns, finite) for row in rows])
    if len(columns) != len(wanted):
        raise InputError(f"{path}: has {len(columns)} columns of numbers, so add a header. {advice}")
    return points


def _columns(titles: list[str], known: Sequence[str]) -> list[int] | None:
    """A title is known by its only word, or else by one of its words: "Position X", "PosX" and "x (px)" are x."""
    spaced = (re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).lower() for title in titles)
    words = [[word for word in re.findall(r"[^\W_]+", title) if not _is_unit(word)] for title in spaced]
    for fits in (lambda name, title: title == [name], lambda name, title: name in title):
        for names in map(str.split, known):
            found = [[i for i, title in enumerate(words) if fits(name, title)] for name in names]
            if all(len(x) == 1 for x in found) and len({x[0] for x in found}) == len(names):
                return [x[0] for x in found]
    return None


def _is_unit(field: str) -> bool:
    return bool(re.fullmatch(r"[(\[]?(px|pixels?)[)\]]?", field, re.IGNORECASE))


def _is_image(field: str) -> bool:
    return os.path.splitext(field)[1].lower() in IMAGE_SUFFIXES
