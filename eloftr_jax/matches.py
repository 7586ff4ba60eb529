"""The matches of one pair, as NumPy, and their files."""

import io
import json
import math
import re
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from eloftr_jax.errors import InputError, check_version
from eloftr_jax.io.files import PathLike, read_bytes, write_bytes
from eloftr_jax.ops.geometry import Matrix3, Points, transform

if TYPE_CHECKING:
    from eloftr_jax.model.matching import PaddedMatches

VERSION = 1
FORMATS = ("npz", "csv", "json")
# The long side that `Matcher` shrinks images to by default.
MAX_SIZE = 1152
_NPZ_COMMENT = b"eloftr-jax matches "


@dataclass(frozen=True, eq=False)
class Matches:
    """Row i of each array belongs to match i. Points are (x, y), with the top-left pixel's centre at (0, 0)."""

    keypoints0: Float[np.ndarray, "n 2"]
    keypoints1: Float[np.ndarray, "n 2"]
    confidence: Float[np.ndarray, " n"]
    # Why there are none, if some were found and rejected.
    reason: str = ""
    # How many of each image's pixels one of the network's spans, if that is known.
    pixel: tuple[float, float] | None = None
    # The head's further arrays, (n, ...), as it gave them: they are not rescaled with the points.
    extras: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {
            "keypoints0": self.keypoints0,
            "keypoints1": self.keypoints1,
            "confidence": self.confidence,
        } | self.extras

    def __len__(self) -> int:
        return len(self.confidence)

    def __getitem__(self, rows: np.ndarray | slice) -> "Matches":
        return replace(
            _of_arrays({name: x[rows] for name, x in self.arrays.items()}), reason=self.reason, pixel=self.pixel
        )

    def best(self, count: int | None) -> "Matches":
        """The `count` most confident, in their present order."""
        return self[np.sort(np.argsort(-self.confidence, kind="stable")[:count])]

    def transfer(self, points: ArrayLike) -> tuple[Float[np.ndarray, "m 2"], Bool[np.ndarray, " m"]]:
        """Where these (x, y) of image 0 are in image 1, by an affine fit to the nearest matches, and which are valid.

        A point is not valid, and is NaN, if no match is near it or if those around it disagree, as at a depth edge.
        """
        from eloftr_jax.ops.transfer import transfer  # SciPy is slow to import.

        try:
            asked = np.asarray(points, float)
        except (TypeError, ValueError):
            raise InputError("points: expected numbers of shape (N, 2)") from None
        if asked.size and (asked.ndim > 2 or asked.shape[-1:] != (2,)):
            raise InputError(f"points: expected shape (N, 2), not {asked.shape}")
        asked = asked.reshape(-1, 2)
        finite, ends = np.isfinite(asked).all(axis=1), (self.keypoints0, self.keypoints1)
        pixels = self.pixel or [max(float(x.max(initial=0)) / MAX_SIZE, 1) for x in ends]
        landed, valid = transfer(self.keypoints0, self.keypoints1, np.where(finite[:, None], asked, 0), *pixels)
        return np.where((valid & finite)[:, None], landed, np.nan).astype(np.float32), valid & finite

    def swapped(self) -> "Matches":
        """With the images in each other's places."""
        return replace(
            self, keypoints0=self.keypoints1, keypoints1=self.keypoints0, pixel=self.pixel and self.pixel[::-1]
        )

    def moved(self, H0: Matrix3, H1: Matrix3) -> "Matches":
        """With each image's points taken through a homography."""
        points0, points1 = transform(H0, self.keypoints0), transform(H1, self.keypoints1)
        return replace(self, keypoints0=points0.astype(np.float32), keypoints1=points1.astype(np.float32), pixel=None)


def _of_arrays(arrays: dict[str, np.ndarray]) -> Matches:
    points0, points1, confidence = map(arrays.pop, ("keypoints0", "keypoints1", "confidence"))
    return Matches(points0, points1, confidence, extras=arrays)


def no_matches(reason: str = "") -> Matches:
    return Matches(np.zeros((0, 2), np.float32), np.zeros((0, 2), np.float32), np.zeros(0, np.float32), reason)


def joined(parts: Sequence[Matches]) -> Matches:
    arrays = [part.arrays for part in parts if len(part)] or [no_matches().arrays]
    return _of_arrays({name: np.concatenate([part[name] for part in arrays]) for name in arrays[0]})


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
    rows = np.flatnonzero(np.asarray(padded.valid)[index])
    arrays = {name: getattr(padded, name) for name in ("keypoints0", "keypoints1", "confidence")} | padded.extras
    # NumPy's files have no bfloat16, which it takes for raw bytes.
    found = {name: np.asarray(x)[index].take(rows, axis=0) for name, x in arrays.items()}
    return _of_arrays({name: x.astype(np.float32) if x.dtype.kind == "V" else x for name, x in found.items()})


def format_of(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()[1:]
    if suffix not in FORMATS:
        raise InputError(f"{path}: the name must end in .npz, .csv or .json")
    return suffix


def save_matches(matches: Matches, path: PathLike, inliers: Bool[np.ndarray, " n"] | None = None) -> None:
    arrays: dict[str, Any] = matches.arrays | ({} if inliers is None else {"inliers": inliers})
    more = ["_".join([name, *map(str, i)]) for name, x in matches.extras.items() for i in np.ndindex(x.shape[1:])]
    _save(arrays, ",".join(["x0,y0,x1,y1,confidence", *more, *["inlier"] * (inliers is not None)]), path)


def save_transferred(points0: Points, points1: Points, valid: Bool[np.ndarray, " n"], path: PathLike) -> None:
    _save({"points0": points0, "points1": points1, "valid": valid}, "x0,y0,x1,y1,valid", path)


def _save(arrays: dict[str, Any], header: str, path: PathLike) -> None:
    file, kind = io.BytesIO(), format_of(path)
    if kind == "npz":
        np.savez(file, **arrays)
        with zipfile.ZipFile(file, "a") as archive:  # The version is kept out of the way of the keys.
            archive.comment = _NPZ_COMMENT + str(VERSION).encode()
    elif kind == "csv":
        columns = [x.reshape(len(x), math.prod(x.shape[1:])) for x in arrays.values()]
        np.savetxt(file, np.column_stack(columns), "%.9g", ",", header=header, comments="")
    else:
        lists = {name: np.ma.masked_invalid(x).tolist() for name, x in arrays.items()}  # JSON has no NaN.
        file.write(json.dumps({"version": VERSION} | lists).encode())
    write_bytes(path, file.getvalue())


def load_matches(path: PathLike, inliers_only: bool = False) -> Matches:
    """Reads what `save_matches` wrote as .npz."""
    file = io.BytesIO(read_bytes(path))
    try:
        with np.load(file, allow_pickle=False) as arrays:
            version = int(arrays.zip.comment.removeprefix(_NPZ_COMMENT) or 1)
            matches = _of_arrays({name: arrays[name] for name in arrays.files if name != "inliers"})
            matches = matches[arrays["inliers"]] if inliers_only and "inliers" in arrays else matches
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: not a whole .npz of matches ({error})") from None
    check_version(version, VERSION, path)
    return matches


def with_padding(found: Sequence[Matches], slots: int | None = None) -> "PaddedMatches":
    """A batch, as `eloftr_jax.geometry` takes it. By default the slots are a power of two, so that few shapes occur."""
    from eloftr_jax.model.matching import PaddedMatches

    counts = np.array([len(matches) for matches in found])
    slots = slots or max(256, 2 ** int(counts.max() - 1).bit_length())
    columns = zip(*((x.keypoints0, x.keypoints1, x.confidence) for x in found), strict=True)
    arrays: list[Any] = [
        np.stack([np.pad(x, [(0, slots - len(x))] + [(0, 0)] * (x.ndim - 1)) for x in column]).astype(np.float32)
        for column in columns
    ]
    return PaddedMatches(*arrays, valid=np.arange(slots) < counts[:, None])  # type: ignore[misc, arg-type]


def is_match_file(path: Path) -> bool:
    """Whether we wrote it, as matches or as transferred points."""
    data = read_bytes(path)
    if data.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return archive.comment.startswith(_NPZ_COMMENT)
    header = rb"x0,y0,x1,y1,(confidence(,\w+)*|valid)\n"
    return bool(re.match(rb'%s|\{"version": \d+, "(key)?points0"' % header, data))
