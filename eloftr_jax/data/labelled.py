"""A list of pairs with labelled points, to a prepared set."""

import json
from pathlib import Path

import numpy as np
import scipy.sparse
from jaxtyping import Float

from eloftr_jax.data import given
from eloftr_jax.data.labels import FEWEST
from eloftr_jax.data.photos import photo_record
from eloftr_jax.data.shards import Options, Table, check_output, write_store
from eloftr_jax.data.store import PAIR, Record
from eloftr_jax.errors import InputError, require
from eloftr_jax.io.files import PathLike, read_text, require_files, stamp
from eloftr_jax.io.images import stored_size
from eloftr_jax.io.lists import image_name, read_pair_rows, read_points
from eloftr_jax.matches import load_matches

Rows = Float[np.ndarray, "n 4"]
_SUFFIXES = ".csv", ".tsv", ".txt", ".npz", ".json"
_TITLES = "x0 y0 x1 y1", "x1 y1 x2 y2", "xa ya xb yb"


def prepare_matches(listing: Path, root: Path, output: PathLike, options: Options = Options()) -> None:
    """Each line has two images, and then one file of matches or a file of points for each. Names start at `root`."""
    check_output(output)
    labels: dict[str, dict[str, Rows]] = {}
    for (name0, name1), row in read_pair_rows(listing, root):
        names = [image_name(field) for field in row.fields if field.lower().endswith(_SUFFIXES)]
        require(row.where, {"expected a file of matches, or two of points, after the two images": 0 < len(names) < 3})
        files = [root / name if (root / name).exists() else listing.parent / name for name in names]
        rows = read_labels(files[0]) if len(files) == 1 else _side_by_side(files)
        rows = np.vstack([labels.setdefault(name0, {}).get(name1, rows[:0]), rows[np.isfinite(rows).all(axis=1)]])
        require(
            row.where, {f"a pair needs {FEWEST} points, since one does not tell how it is turned": len(rows) >= FEWEST}
        )
        labels[name0][name1] = rows
        labels.setdefault(name1, {})
    names, pairs = list(labels), [(a, b) for a in labels for b in labels[a]]
    if not options.skip_bad:
        require_files((root / name for name in names), "; --skip-bad leaves such out")
    ends: dict[str, list[tuple[str, np.ndarray]]] = {name: [] for name in names}
    for a, b in pairs:
        ends[a].append((b, labels[a][b][:, :2]))
        ends[b].append((a, labels[a][b][:, 2:]))

    def record(i: int) -> Record:
        found = photo_record(root / names[i], names[i], upright=True)
        for other, points in ends[names[i]]:
            given.points(points, stored_size(found["image"], names[i])[::-1], f"{names[i]}, paired with {other}")
        return found | {"labels": json.dumps({name: rows.tolist() for name, rows in labels[names[i]].items()})}

    # Pairs that share an image are held out together.
    number = {name: i for i, name in enumerate(names)}
    first, second = np.array([[number[a], number[b]] for a, b in pairs]).T
    links = scipy.sparse.coo_matrix((np.ones(len(pairs)), (first, second)), (len(names), len(names)))
    site = scipy.sparse.csgraph.connected_components(links, directed=False)[1][first]
    table = np.rec.fromarrays([first, second, np.ones(len(pairs))], dtype=PAIR)
    tables = [Table(f"group {i}", f"group {i}", table[site == i]) for i in np.unique(site)]
    write_store(output, names, record, lambda i: (stamp(root / names[i]), ends[names[i]]), tables, options, True)


def read_labels(path: Path) -> Rows:
    """A table of x0, y0, x1 and y1, or any file of `eloftr match`, of which only the inliers count."""
    if path.suffix.lower() == ".npz":
        found = load_matches(path, inliers_only=True)
        return np.hstack([found.keypoints0, found.keypoints1]).astype(float)
    if path.suffix.lower() != ".json":
        verified = read_text(path).partition("\n")[0].endswith(",inlier")
        rows = read_points(path, [f"{_TITLES[0]} inlier"] if verified else _TITLES, finite=False)
        return rows[rows[:, 4] > 0, :4] if verified else rows
    try:
        values = json.loads(read_text(path))
        rows = np.hstack([np.array(values[key], float).reshape(-1, 2) for key in ("keypoints0", "keypoints1")])
        return rows[np.array(values.get("inliers", [True] * len(rows)), bool)]
    except (json.JSONDecodeError, KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(
            f"{path}: expected keypoints0 and keypoints1, as `eloftr match` writes them ({error})"
        ) from None


def _side_by_side(files: list[Path]) -> Rows:
    points0, points1 = (read_points(path, finite=False) for path in files)
    if len(points0) != len(points1):
        raise InputError(f"{files[0]}: has {len(points0)} points, but {files[1]} has {len(points1)}")
    return np.hstack([points0, points1])
