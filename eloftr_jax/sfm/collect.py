"""The matches of a photo collection, kept on disk. Photos are matched upright; points are in their files' pixels."""

import hashlib
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from eloftr_jax.errors import InputError, InputWarning
from eloftr_jax.inference.store import MatchStore
from eloftr_jax.io.decoding import decode
from eloftr_jax.io.files import read_bytes, require_files
from eloftr_jax.io.images import MIN_SIDE, load_mask
from eloftr_jax.io.prefetch import map_ahead
from eloftr_jax.io.raster import Raster
from eloftr_jax.matcher import Matcher
from eloftr_jax.matches import Matches
from eloftr_jax.ops.geometry import Matrix3
from eloftr_jax.runtime import hosts
from eloftr_jax.verification import verify

ImagePair = tuple[str, str]

# In the network's pixels.
_EPIPOLAR_PX = 1.5
# Fewer inliers than this are found between unrelated photos too.
_MIN_INLIERS = 30
# The estimate of the time comes from this many batches, after as many that include compiling.
_TIMED = 6


class Photo(NamedTuple):
    path: Path
    digest: str
    size: tuple[int, int]
    to_file: Matrix3  # from the pixels that the matcher reports
    pixel: float  # how many of the file's pixels one of the network's spans
    mask: "_Mask | None" = None


@dataclass(frozen=True)
class _Mask:
    """It lies in the photo's stored pixels, and is read and turned with it when that is matched."""

    path: Path
    digest: str
    shape: tuple[int, int]
    orientation: int

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        stored = load_mask(self.path, self.shape, exif=False)[..., None]
        return Raster(stored, "", orientation=self.orientation).upright().pixels[..., 0]


class Stored(Mapping[ImagePair, Matches]):
    """Reads each pair when it is asked for."""

    def __init__(self, pairs: Sequence[ImagePair], load: Callable[[ImagePair], Matches]) -> None:
        self._pairs, self._load = pairs, load

    def __getitem__(self, pair: ImagePair) -> Matches:
        return self._load(pair)

    def __iter__(self) -> Iterator[ImagePair]:
        return iter(self._pairs)

    def __len__(self) -> int:
        return len(self._pairs)


class Collection:
    """Decodes every photo first, so that a bad one stops the work before it starts."""

    def __init__(self, paths: Mapping[str, Path], matcher: Matcher, folder: Path, masks: Path | None = None) -> None:
        require_files(paths.values())
        self.matcher, self.folder, found = matcher, folder, _find_masks(list(paths), masks) if masks else {}
        photos = map_ahead(
            lambda name: self._inspect(paths[name], found.get(name)), paths, min(os.cpu_count() or 1, 16)
        )
        # Photos whose straight lines are bent, so that no fundamental matrix fits.
        self.bent: set[str] = set()
        self.photos = dict(zip(paths, tqdm(photos, "Checking", len(paths), unit="photo", disable=None), strict=True))
        self._store = MatchStore(folder, matcher.engine, matcher.settings)

    @property
    def files(self) -> list[Path]:
        return [part.path for photo in self.photos.values() for part in (photo, photo.mask) if part]

    def _inspect(self, path: Path, mask_path: Path | None) -> Photo:
        data, reading = read_bytes(path), self.matcher.readings[0]
        raster = decode(data, str(path), reading.page, colour=False)
        height, width, _ = raster.pixels.shape
        if min(width, height) < MIN_SIDE:
            raise InputError(f"{path}: {width}x{height} is too small to match; each side needs {MIN_SIDE} pixels")
        pixel = 1.0 if self.matcher.tiles else max(1.0, max(width, height) / self.matcher.max_size)
        to_file = raster.from_upright() if reading.exif else np.eye(3)
        mask = None
        if mask_path:
            digest = hashlib.sha256(load_mask(mask_path, (height, width), exif=False).tobytes()).hexdigest()
            mask = _Mask(mask_path, digest, (height, width), raster.orientation if reading.exif else 1)
        return Photo(path, hashlib.sha256(data).hexdigest(), (width, height), to_file, pixel, mask)

    def match(self, pairs: Sequence[ImagePair]) -> None:
        """Those that are not stored yet, shared among the hosts."""
        waiting = [pair for pair in pairs if self._store.find(self._key(pair, "verified")) is None]
        _say(f"{len(pairs)} pairs, of which {len(pairs) - len(waiting)} are matched already")
        hosts.wait_for_all("listed")
        mine = hosts.share(waiting)
        both = ((self.photos[a], self.photos[b]) for a, b in mine)
        results = self.matcher.match_many([(a.path, b.path, a.mask, b.mask) for a, b in both])
        timed, started = _TIMED * self.matcher.engine.capacity, time.monotonic()
        for count, ((a, b), found) in enumerate(
            zip(tqdm(mine, "Matching", unit="pair", disable=None), results, strict=True), 1
        ):
            found = found.moved(self.photos[a].to_file, self.photos[b].to_file)
            if self.bent & {a, b}:  # COLMAP checks these by their own cameras.
                inliers = np.ones(len(found), bool)
            else:
                inliers = verify(found, "fundamental", _EPIPOLAR_PX * self.pixel((a, b)))[1]
            self._store.save(self._key((a, b), "raw"), found)
            self._store.save(self._key((a, b), "verified"), found[inliers & (inliers.sum() >= _MIN_INLIERS)])
            if count == min(2 * timed, max(len(mine) // 2, 1)):
                rate = (time.monotonic() - started) / (count - timed if count > timed else count)
                _say(f"Expect about {_spoken(rate * (len(mine) - count))} more of matching")
            started = time.monotonic() if count == timed else started
        dropped, total = hosts.total(self.matcher.pipeline.on_sky)
        if total:
            _say(f"Dropped {dropped} of {total} matches ({dropped / total:.0%}) as sky; --no-skip-sky keeps them")
        hosts.wait_for_all("matched")

    def pixel(self, pair: ImagePair) -> float:
        return max(self.photos[name].pixel for name in pair)

    def raw(self, pairs: Sequence[ImagePair]) -> Stored:
        return Stored(pairs, lambda pair: self._store.load(self._key(pair, "raw")))

    def verified(self, pairs: Sequence[ImagePair]) -> Stored:
        return Stored(pairs, lambda pair: self._store.load(self._key(pair, "verified")))

    def _key(self, pair: ImagePair, kind: str) -> Any:
        photos = [self.photos[name] for name in pair]
        return [(x.digest, x.mask and x.mask.digest) for x in photos], kind, bool(self.bent & {*pair})


def _find_masks(names: list[str], folder: Path) -> dict[str, Path]:
    choices = {name: (folder / f"{name}.png", (folder / name).with_suffix(".png")) for name in names}
    found = {name: path for name, paths in choices.items() if (path := next(filter(Path.is_file, paths), None))}
    if not found:
        raise InputError(f"{folder}: has no mask for any photo, such as {names[0]}.png")
    if missing := [name for name in names if name not in found]:
        message = (
            f"{folder}: {len(missing)} of {len(names)} photos have no mask and are used whole, such as {missing[0]}"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    return found


def _say(text: str) -> None:
    if hosts.is_first():
        tqdm.write(text)
        sys.stdout.flush()


def _spoken(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} seconds"
    return f"{seconds / 60:.0f} minutes" if seconds < 6000 else f"{seconds / 3600:.1f} hours"
