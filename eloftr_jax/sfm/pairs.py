"""Which pairs of a collection to match."""

import itertools
import re
import warnings
from collections import Counter
from collections.abc import Container, Iterable, Sequence
from pathlib import Path

import pycolmap

from eloftr_jax.errors import InputWarning
from eloftr_jax.sfm.collect import Collection, ImagePair
from eloftr_jax.sfm.retrieval import retrieve

# Up to this many photos, all pairs are matched.
FEW = 30
NEIGHBOURS = 10


def choose_pairs(
    photos: Collection, neighbours: int | None, sequential: int | None, model: pycolmap.Reconstruction | None
) -> list[ImagePair]:
    """With a `model` that has points, a photo's neighbours are those that share the most with it."""
    names = sorted(photos.photos)
    if neighbours is None and sequential is None:
        if len(names) <= FEW:
            return list(itertools.combinations(names, 2))
        neighbours = NEIGHBOURS
    counted = sorted(names, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))
    pairs = [(a, b) for i, a in enumerate(counted) for b in counted[i + 1 : i + 1 + (sequential or 0)]]
    if neighbours and model and model.num_points3D():
        pairs += _covisible(model, neighbours)
    elif neighbours:
        pairs += retrieve(photos, names, names, neighbours)
    return sorted({(min(pair), max(pair)) for pair in pairs})


def _covisible(model: pycolmap.Reconstruction, count: int) -> Iterable[ImagePair]:
    for image in model.images.values():
        tracks = (model.points3D[point.point3D_id].track for point in image.get_observation_points2D())
        shared = Counter(element.image_id for track in tracks for element in track.elements)
        del shared[image.image_id]
        yield from ((image.name, model.images[other].name) for other, _ in shared.most_common(count))


def distinct(pairs: Iterable[ImagePair]) -> list[ImagePair]:
    """Without repeats, in either order, and without an image paired with itself."""
    first: dict[frozenset[str], ImagePair] = {}
    for a, b in pairs:
        if a != b:
            first.setdefault(frozenset((a, b)), (a, b))
    return list(first.values())


def warn_of_strangers(names: Iterable[str], known: Container[str], source: Path | str) -> Sequence[str]:
    if strangers := [name for name in dict.fromkeys(names) if name not in known]:
        more = f" and {len(strangers) - 1} more" if len(strangers) > 1 else ""
        message = f"{source}: skipping the pairs of {strangers[0]}{more}, which the model lacks"
        warnings.warn(message, InputWarning, stacklevel=2)
    return strangers
