"""The one check of supplied poses, cameras and depth against their photos."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from eloftr_jax.data.checking import is_checking, object_to
from eloftr_jax.data.conventions import Convention, Slip, pose_slips
from eloftr_jax.data.evidence import Features, Posed, Seen, features_of, seen_in, size_behind
from eloftr_jax.data.pair import Pair

T = TypeVar("T")
S = TypeVar("S", bound=Any)

# In pixels: exact geometry is this near to the photos.
_EXACT = 0.7
# As shares of the image's side: a real sensor's is within the first, and no usable one is beyond the second.
_ROUGH, _HOPELESS = 0.012, 0.04
_SCALES = np.geomspace(1e-4, 1e4, 81)
# Stored values in one unit, as depth cameras and data sets have them.
_UNITS = np.array([0.001, 0.01, 0.1, 1, 10, 100, 256, 1000, 5000, 10000, 1e5, 1e6])


class Finding(NamedTuple):
    text: str
    sure: bool


def spread(items: S, count: int = 6) -> S:
    return items[:: max(-(-len(items) // count), 1)]


def neighbours(items: Sequence[T]) -> list[tuple[T, T]]:
    """Pairs of a sequence that may overlap, near and far."""
    starts = spread(range(len(items)), 4)
    return [(items[i], items[i + gap]) for i in starts for gap in (1, 2, 5, 20) if i + gap < len(items)]


def check_geometry(pairs: Sequence[tuple[Posed, Posed]], source: object, **options: Any) -> None:
    """Refuses what is clearly wrong, and warns of what may be. See `examine` for the options."""
    if is_checking() and (found := examine(pairs, **options)):
        object_to(f"{source}: {found.text}", found.sure)


def check_pairs(pairs: Sequence[Pair], source: object) -> None:
    """Those that have a pose or a homography."""

    def posed(view: Any, T: np.ndarray) -> Posed:
        depth = view.depth[: view.size[0], : view.size[1]]
        return Posed(view.shown(1), view.K.astype(float), T, (lambda: depth) if depth.any() else None)

    usable = [x for x in pairs if np.isfinite(x.T_0to1).all() and x.view0.image.dtype == np.uint8]
    check_geometry(
        [(posed(x.view0, np.eye(4)), posed(x.view1, x.T_0to1.astype(float))) for x in spread(usable, 8)], source
    )


def examine(
    pairs: Sequence[tuple[Posed, Posed]],
    convention: Convention | None = None,
    quaternions: bool = False,
    fitted: bool = False,
) -> Finding | None:
    """What is wrong, if anything. Pairs that cannot be read or matched say nothing.

    With a `convention`, it names the flags to set. Poses that were `fitted` to these photos are wrong only for a cause.
    """
    known: dict[object, Features] = {}

    def features(image: Any) -> Features:
        key = id(image) if isinstance(image, np.ndarray) else image
        return known.get(key) or known.setdefault(key, features_of(image))

    seen = sorted(filter(None, (seen_in(a, b, features) for a, b in pairs)), key=lambda x: -x.motion)
    # Those that moved most tell most.
    if not (seen := seen[: max(len(seen) // 2, 4)]) or np.median(given := _errors(seen, Slip())) <= _EXACT:
        return None
    sides, slip = np.array([x.side for x in seen]), _likeliest(seen, convention or Convention(), quaternions)
    mended = _errors(seen, slip)
    # A cause counts if it leaves the data exact, or if it leaves real data's errors and takes away far larger ones.
    exact, rough = (mended <= _EXACT) & (3 * mended < given), (mended <= _ROUGH * sides) & (6 * mended < given)
    many, start = len(seen) >= 3, "the geometry contradicts the photos"
    if slip.causes() and np.mean(exact | (rough & (len(seen) > 1 or given[0] > 2 * _ROUGH * sides[0]))) >= 0.7:
        flags = convention.flags_for(slip) if convention else ""
        sizes = [
            (size_behind(x.K(i), x.sizes[i]), x.sizes[i], x.views[i].image)
            for x in seen
            for i in (0, 1)
            if slip.other_size
        ]
        detail = next(
            (
                ": about {}x{}, but the image is {}x{}".format(*a, *b)
                + ("" if isinstance(image, np.ndarray) else f" ({image.name})")
                for a, b, image in sizes
                if a
            ),
            "",
        )
        text = f"{start}. It seems that {' and '.join(slip.causes())}{detail}{f'; pass {flags}' if flags else ''}"
        return Finding(text, many or bool((exact & (10 * mended < given)).all()))
    if np.mean(given > 0.75 * _HOPELESS * sides) < 0.7:
        return None
    text = f"{start}, by {np.median(given):.0f} px. Check the camera, axes and units, and each photo's pose"
    return Finding(text, many and not fitted and bool(np.mean(given > _HOPELESS * sides) >= 0.7))


def _errors(seen: Sequence[Seen], slip: Slip) -> Float[np.ndarray, " pairs"]:
    return np.array([x.errors(slip, np.array([slip.scale]))[0] for x in seen])


def _likeliest(seen: Sequence[Seen], convention: Convention, quaternions: bool) -> Slip:
    """First the poses and the camera, which the epipolar lines tell, and then the depth."""
    resized = {False, any(x.looks_resized(i) for x in seen for i in (0, 1))}
    slips = [slip._replace(other_size=x) for slip in pose_slips(quaternions) for x in resized]
    slips.sort(key=lambda slip: slip.weighed(float(np.mean([np.log1p(x.errors(slip, None)) for x in seen]))))
    slips = list(dict.fromkeys([Slip(), Slip(inverted=True), *slips[:3]]))
    if deep := [x for x in seen if x.depths is not None]:
        kinds = "", "ray" if convention.depth_along == "axis" else "axis", "flipped", "inverse"
        slips = [slip._replace(depth=kind) for slip in slips for kind in kinds]
        slips += [_rescaled(deep, slip, convention.depth_scale) for slip in slips]
    return min(slips, key=lambda slip: slip.weighed(float(np.median(_errors(seen, slip)))))


def _rescaled(seen: Sequence[Seen], slip: Slip, stored: float) -> Slip:
    """With the depth's best unit. Real data cannot fix an odd one, since a focal length that is off looks the same."""

    def best(scales: np.ndarray) -> tuple[float, float]:
        errors = np.median([x.errors(slip, scales) for x in seen], axis=0)
        return float(scales[errors.argmin()]), float(errors.min())

    scale = best(best(_SCALES)[0] * np.geomspace(0.8, 1.25, 23))[0]
    (scale, error), (usual, near) = best(scale * np.geomspace(0.98, 1.02, 9)), best(stored / _UNITS)
    odd = slip.depth == "inverse" or (error <= _EXACT / 2 and near > 2 * error)
    return slip._replace(scale=scale if odd else usual)
