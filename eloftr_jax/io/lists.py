"""Lists of images, pairs and points. The columns hold for the whole file, so that no row can shift."""

import os
import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from eloftr_jax.errors import InputError
from eloftr_jax.io.files import PathLike
from eloftr_jax.io.tables import FILE_NAME, Row, Table, is_number, read_table

IMAGE_SUFFIXES = {
    *(".jpg", ".jpeg", ".png", ".tif", ".tiff", ".webp", ".ppm", ".pgm", ".pnm", ".bmp"),
    *(".gif", ".avif", ".heic", ".heif"),
}
_POINT_TITLES = ("x", "y"), ("x0", "y0"), ("xm", "ym"), ("u", "v"), ("col", "row"), ("column", "row")


def image_name(field: str) -> str:
    """Lists written on Windows part folders with backslashes."""
    return field.replace("\\", "/").removeprefix("./")


def read_named(path: PathLike, root: Path | None = None) -> tuple[Table, list[int]]:
    """A table whose rows name images, and the columns that do."""

    def is_name(field: str) -> bool:
        return bool(re.search(rf"{FILE_NAME}$", field) or (root and os.path.isfile(root / image_name(field))))

    def is_entry(row: Row) -> bool:
        """Names without a suffix, such as IM0001, are numbered as a rule."""
        return (
            any(map(is_name, row.fields))
            or sum(bool(re.search(r"\d\d", x)) and " " not in x for x in row.fields[:2]) > 1
        )

    table = read_table(path, is_entry, root)
    images = {i for row in table.rows for i, x in enumerate(row.fields) if Path(x).suffix.lower() in IMAGE_SUFFIXES}
    return table, sorted(images or {i for i, x in enumerate(table.rows[0].fields) if is_name(x)})


def read_pairs(path: PathLike, root: Path | None = None) -> list[tuple[str, str]]:
    """Two image names a line. Other columns are ignored."""
    (titles, rows, commented), columns = read_named(path, root)
    if rows[0].spaced or len(columns) < 2:
        columns = [0, 1]
    titled = {i: titles[i] for i in columns if i < len(titles)}
    if len(columns) > 2 and titles and not commented:
        columns = [i for i, title in titled.items() if not re.search("mask|depth|out|plot|thumb|note", title)]
        if len(columns) != 2:
            raise InputError(f"{path}: which two of {', '.join(titled.values())} are the pair? Remove the others")
    columns = columns[:2]
    ranks = [re.fullmatch(r"(\D*)(\d)", titled.get(i, "")) for i in columns]
    if ranks[0] and ranks[1] and ranks[0][1] == ranks[1][1] and ranks[0][2] > ranks[1][2]:
        columns.reverse()
    pairs = []
    for row in rows:
        names = [row.fields[i] if i < len(row.fields) else "" for i in columns]
        # Between spaces, a further word could be part of a name.
        suffixed = [bool(re.search(rf"{FILE_NAME}$", name)) for name in names]
        unclear = row.spaced and not all(suffixed) and not all(map(is_number, row.fields[2:]))
        if not all(names) or unclear or (any(suffixed) and any(map(is_number, names))):
            raise InputError(f'{row.where}: expected two image names; put "quotes" around a name with spaces')
        pairs.append((image_name(names[0]), image_name(names[1])))
    return pairs


def read_points(path: PathLike) -> Float[np.ndarray, "n 2"]:
    """The columns that a header calls x and y, or else the first two that hold numbers."""
    titles, rows, commented = read_table(path, lambda row: sum(map(is_number, row.fields)) > 1)
    numeric = sorted({i for row in rows for i, field in enumerate(row.fields) if is_number(field)})
    if rows[0].spaced:  # A unit is no column.
        titles = [title for title in titles if not re.fullmatch(r"[(\[].*[)\]]", title)]
    # A header that does not lie over its columns says nothing of them.
    aligned = max(numeric, default=0) < len(titles) and not (rows[0].spaced and len(titles) > len(rows[0].fields))
    columns = _point_columns(titles) if aligned else None
    if columns is None and titles and not commented and len(numeric) > 2:
        raise InputError(f"{path}: which columns hold the points? Give each column a title, and call those two x and y")
    if len(columns := columns or numeric) < 2:
        raise InputError(f"{rows[0].where}: expected two numbers, x and y")
    for row in rows:
        if row.spaced and sum(map(is_number, row.fields)) != len(numeric) and len(numeric) > 2:
            raise InputError(f"{row.where}: has fewer numbers than other lines, so its columns are unclear")
    points = np.array([row.numbers(columns[:2]) for row in rows])
    counted = (points[:, 0] % 1 == 0).all() and (np.diff(points[:, 0]) > 0).all()
    plainly = (np.diff(points[:, 0]) == 1).all() or (points[:, 1] % 1).any()
    if len(columns) > 2 and len(rows) > 1 and counted and plainly:
        raise InputError(f"{path}: the first column may be a count; add a header that names the columns x and y")
    return points


def _point_columns(titles: list[str]) -> list[int] | None:
    words = [
        [word for word in re.findall(r"[^\W_]+", title) if word not in ("px", "pixel", "pixels")] for title in titles
    ]
    for fits in (lambda name, title: title == [name], lambda name, title: name in title):
        for names in _POINT_TITLES:
            x, y = ([i for i, title in enumerate(words) if fits(name, title)] for name in names)
            if len(x) == len(y) == 1 and x != y:
                return x + y
    return None
