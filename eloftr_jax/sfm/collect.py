"""Matches the pairs of a photo collection, as COLMAP sees it: without EXIF orientation."""

from collections.abc import Sequence
from pathlib import Path

from tqdm import tqdm

from eloftr_jax.io.files import read_bytes, require_files
from eloftr_jax.io.images import stored_size
from eloftr_jax.matcher import Matcher
from eloftr_jax.matches import Matches
from eloftr_jax.verification import verify

# In the network's pixels.
_EPIPOLAR_PX = 1.5
# Fewer inliers than this are found between unrelated photos too.
_MIN_INLIERS = 30


def network_pixel(path: Path, matcher: Matcher) -> float:
    """How many of the file's pixels one of the network's spans."""
    return max(1.0, max(stored_size(read_bytes(path), str(path))) / matcher.max_size)


def match_all(matcher: Matcher, pairs: Sequence[tuple[Path, Path]]) -> list[Matches]:
    require_files(path for pair in pairs for path in pair)
    return list(tqdm(matcher.match_many(pairs), desc="Matching", total=len(pairs), unit="pair", disable=None))


def verified(found: Matches, pixel: float) -> Matches:
    inliers = verify(found, "fundamental", _EPIPOLAR_PX * pixel)[1]
    return found[inliers & (inliers.sum() >= _MIN_INLIERS)]
