"""The matches of one pair, as NumPy, and their files."""

import io
import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from eloftr_jax.errors import InputError, check_version
from eloftr_jax.io.files import PathLike, read_bytes, write_bytes
from eloftr_jax.ops.geometry import Matrix3, transform

VERSION = 1
FORMATS = ("npz", "csv", "json")
_NPZ_COMMENT = b"eloftr-jax matches "


@dataclass(frozen=True, eq=False)
class Matches:
    """Row i of each array belongs to match i. Points are (x, y), with the top-left pixel's centre at (0, 0)."""

    keypoints0: Float[np.ndarray, "n 2"]
    keypoints1: Float[np.ndarray, "n 2"]
    confidence: Float[np.ndarray, " n"]

    def __len__(self) -> int:
        return len(self.confidence)

    def __getitem__(self, rows: np.ndarray | slice) -> "Matches":
        return Matches(self.keypoints0[rows], self.keypoints1[rows], self.confidence[rows])

    def best(self, count: int | None) -> "Matches":
        """The `count` most confident, in their present order."""
        return self[np.sort(np.argsort(-self.confidence, kind="stable")[:count])]

    def moved(self, H0: Matrix3, H1: Matrix3) -> "Matches":
        """With each image's points taken through a homography."""
        points0, points1 = transform(H0, self.keypoints0), transform(H1, self.keypoints1)
        return Matches(points0.astype(np.float32), points1.astype(np.float32), self.confidence)


def no_matches() -> Matches:
    return Matches(np.zeros((0, 2), np.float32), np.zeros((0, 2), np.float32), np.zeros(0, np.float32))


def agreement(a: Matches, b: Matches, tolerance: float = 0.01) -> float:
    """The share of the larger set that the other has too, with no coordinate more than `tolerance` away."""
    from scipy.spatial import KDTree

    if not len(a) or not len(b):
        return float(len(a) == len(b))
    points_a, points_b = (np.hstack([m.keypoints0, m.keypoints1]) for m in (a, b))
    distance, nearest = KDTree(points_a).query(points_b, p=np.inf)
    return len(np.unique(nearest[distance <= tolerance])) / max(len(a), len(b))


def without_padding(padded: Any, index: int) -> Matches:
    """Pair `index` of the model's `PaddedMatches`."""
    everything = Matches(*(np.asarray(x)[index] for x in (padded.keypoints0, padded.keypoints1, padded.confidence)))
    return everything[np.asarray(padded.valid)[index]]


def format_of(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()[1:]
    if suffix not in FORMATS:
        raise InputError(f"{path}: the name must end in .npz, .csv or .json")
    return suffix


def save_matches(matches: Matches, path: PathLike, inliers: Bool[np.ndarray, " n"] | None = None) -> None:
    arrays: dict[str, Any] = vars(matches) | ({} if inliers is None else {"inliers": inliers})
    file, kind = io.BytesIO(), format_of(path)
    if kind == "npz":
        np.savez(file, **arrays)
        with zipfile.ZipFile(file, "a") as archive:  # The version is kept out of the way of the keys.
            archive.comment = _NPZ_COMMENT + str(VERSION).encode()
    elif kind == "csv":
        header = "x0,y0,x1,y1,confidence" + ("" if inliers is None else ",inlier")
        np.savetxt(file, np.column_stack(list(arrays.values())), "%.9g", ",", header=header, comments="")
    else:
        file.write(json.dumps({"version": VERSION} | {name: x.tolist() for name, x in arrays.items()}).encode())
    write_bytes(path, file.getvalue())


def load_matches(path: PathLike) -> Matches:
    """Reads what `save_matches` wrote as .npz."""
    file = io.BytesIO(read_bytes(path))
    try:
        with np.load(file, allow_pickle=False) as arrays:
            version = int(arrays.zip.comment.removeprefix(_NPZ_COMMENT) or 1)
            matches = Matches(arrays["keypoints0"], arrays["keypoints1"], arrays["confidence"])
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: not a whole .npz of matches ({error})") from None
    check_version(version, VERSION, path)
    return matches
