"""Training pairs with exact truth, made from single photos: homographies and rendered rooms."""

from collections.abc import Callable

import cv2
import numpy as np
from jaxtyping import UInt8

from eloftr_jax.data.appearance import through_filter
from eloftr_jax.data.buildings import building, in_street
from eloftr_jax.data.config import SyntheticConfig
from eloftr_jax.data.pair import Pair, make_pair, padded_view
from eloftr_jax.data.photometric import photograph
from eloftr_jax.data.relief import daylight, render_relief
from eloftr_jax.data.render import Face, render, sample_photo
from eloftr_jax.ops.geometry import Matrix3, pose, translation, turn

# Grey, or RGB for `config.appearance` to mix.
Photo = UInt8[np.ndarray, "y x *rgb"]
Size = tuple[int, int]


def synthetic_pair(
    photo: Photo, other: Callable[[], Photo], config: SyntheticConfig, size: Size, rng: np.random.Generator
) -> Pair:
    """`other` draws one more photo."""
    kind = rng.random()
    if _detail(photo, photo.shape[1] // 2, len(photo) // 2) < rng.uniform(0, 8):
        photo = other()  # Out-of-focus photos teach little, so they come up less often.
    if config.buildings and rng.random() < config.buildings:
        return _building_pair(photo, other, config, size, rng)
    if kind < config.rendered:
        return _rendered_pair([photo, other(), other(), other()], config, size, rng)
    if kind < config.rendered + config.unrelated and (stranger := other()) is not photo:
        first, second = (_homography_pair(p, config, size, rng) for p in (photo, stranger))
        # Truth that sends every point far out of view: any match is a wrong one.
        return _flat_pair(first.view0.image, second.view0.image, translation(1e4, 1e4), rng)
    if config.still and rng.random() < config.still:
        light = config.photometric * rng.choice([0, 0.3])
        config = SyntheticConfig(rotation=3, tilt=5, zoom=1.05, hard=config.hard, photometric=light)
    return _homography_pair(photo, config, size, rng)


def spread(config: SyntheticConfig, rng: np.random.Generator) -> float:
    """In [-1, 1], and denser near 0."""
    return rng.uniform(-1, 1) * (1.0 if rng.random() < config.hard else rng.choice([0.25, 0.6]))


def _grey(photo: Photo, config: SyntheticConfig, rng: np.random.Generator) -> Photo:
    if photo.ndim == 2:
        return photo
    return (
        through_filter(photo, rng) if rng.random() < config.appearance / 2 else cv2.cvtColor(photo, cv2.COLOR_RGB2GRAY)
    )


def _camera(size: Size, focal: float, rng: np.random.Generator) -> Matrix3:
    """The axis meets the image anywhere in its middle part, so views overlap only partly."""
    x, y = np.array(size) * (0.5 + 0.17 * rng.uniform(-1, 1, 2))
    return np.array([[focal, 0, x], [0, focal, y], [0, 0, 1]])


def _detail(photo: Photo, x: int, y: int) -> float:
    patch = photo[max(y - 96, 0) : y + 96 : 3, max(x - 96, 0) : x + 96 : 3].astype(np.int16)
    return float(np.minimum(np.abs(np.diff(patch, axis=1)), 16).mean())


def _place_photo(photo: Photo, pixels_per_unit: float, rng: np.random.Generator) -> Matrix3:
    """From a plane's coordinates to the photo's, at a spot with detail, mirrored half of the time."""
    spots = (np.array(photo.shape[1::-1]) * rng.uniform(0.2, 0.8, (3, 2))).astype(int)
    x, y = max(spots, key=lambda spot: _detail(photo, *spot))
    scale = pixels_per_unit * np.exp(rng.uniform(np.log(0.9), np.log(2.4))) * min(max(photo.shape) / 900, 2) ** 0.5
    angle = rng.uniform(-180, 180) if rng.random() < 0.25 else 0.0
    return translation(x, y) @ turn(2, angle) @ np.diag([scale * rng.choice([-1, 1]), scale, 1])


def _homography_pair(photo: Photo, config: SyntheticConfig, size: Size, rng: np.random.Generator) -> Pair:
    focal, zoom = max(size) * rng.uniform(1.3, 3.5), config.zoom ** spread(config, rng)
    # Tilts are mostly about an upright axis, as when walking past a wall.
    axis = turn(2, rng.uniform(-180, 180) if rng.random() < 0.5 else rng.normal(0, 10))
    tilt, roll, lead = (
        config.tilt * spread(config, rng),
        config.rotation * spread(config, rng),
        rng.uniform(-0.2, 0.2),
    )
    views = []
    for share, scale in ((lead, min(zoom**0.75, zoom**0.25)), (1.0, min(zoom**-0.75, zoom**-0.25))):
        R = turn(2, roll * (share == 1) + rng.normal(0, 2)) @ axis @ turn(1, tilt * share) @ axis.T
        views.append(_camera(size, focal * scale, rng) @ np.column_stack([R[:, :2], [0, 0, 1]]))
    view0, view1 = views if rng.random() < 0.5 else views[::-1]
    to_photo = _place_photo(photo, focal, rng)
    image0, image1 = (
        photograph(sample_photo(_grey(photo, config, rng), to_photo @ np.linalg.inv(view), size), config, rng)
        for view in (view0, view1)
    )
    return _flat_pair(image0, image1, view1 @ np.linalg.inv(view0), rng)


def _flat_pair(image0: Photo, image1: Photo, H_0to1: Matrix3, rng: np.random.Generator) -> Pair:
    """A homography as depth and pose: unit cameras, a plane at depth 1, and H in the rotation's place."""
    height, width = image0.shape
    back = np.linalg.inv(H_0to1)[2]
    nearness = back[0] * np.arange(width) + back[1] * np.arange(height)[:, None] + back[2]
    depth1 = np.where(nearness > 1e-3, 1 / np.maximum(nearness, 1e-3), 0)
    view0 = padded_view(image0, np.ones_like(depth1), np.eye(3), (width, height))
    return make_pair(view0, padded_view(image1, depth1, np.eye(3), (width, height)), pose(H_0to1, np.zeros(3)), rng)


def _rendered_pair(photos: list[Photo], config: SyntheticConfig, size: Size, rng: np.random.Generator) -> Pair:
    """Two cameras, about a unit away, look at the origin: a spot on a room's wall, with things before it."""
    focal, zoom = max(size) * rng.uniform(1.0, 2.6), config.zoom ** abs(spread(config, rng))
    faces = _room(photos, focal, max(size) / focal, rng)
    if config.bare and rng.random() < config.bare:
        faces = [face._replace(contrast=rng.uniform(0.02, 0.15)) if rng.random() < 0.8 else face for face in faces]
    yaw, pitch = 0.4 * config.tilt * rng.uniform(-1, 1), rng.normal(0, 10)
    swing = 0.5 * config.tilt * spread(config, rng)
    views, poses = [], []
    for side, scale in zip((-1, 1), rng.permutation([1.0, 1 / zoom]), strict=True):
        roll = 0.25 * config.rotation * spread(config, rng)
        R = turn(2, roll) @ turn(0, pitch + 0.2 * config.tilt * spread(config, rng)) @ turn(1, yaw + side * swing)
        by_walking = rng.random()
        K, T = _camera(size, focal * scale ** (1 - by_walking), rng), pose(R, np.array([0, 0, scale**-by_walking]))
        seen = _visit(faces, config, rng)
        image, depth = render(seen, K, T, size, np.exp(rng.normal(0, 0.12 * config.photometric, len(seen))))
        views.append(padded_view(photograph(image, config, rng), depth, K, size))
        poses.append(T)
    return make_pair(views[0], views[1], poses[1] @ np.linalg.inv(poses[0]), rng)


def _visit(faces: list[Face], config: SyntheticConfig, rng: np.random.Generator) -> list[Face]:
    """The room as one camera finds it. With `config.appearance`, some of its things may have gone."""
    if config.appearance and rng.random() < config.appearance / 2:
        faces = [face for face in faces if not face.bounded or rng.random() < 0.6]
    greys = {key: _grey(photo, config, rng) for key, photo in {id(face.photo): face.photo for face in faces}.items()}
    return [face._replace(photo=greys[id(face.photo)]) for face in faces]


def _room(photos: list[Photo], focal: float, span: float, rng: np.random.Generator) -> list[Face]:
    """`span` is the width that a camera sees at the origin. y points down, and z away from the cameras."""

    def face(R: Matrix3, half: np.ndarray, origin: np.ndarray, photo: Photo, bounded: bool = True) -> Face:
        placement = _place_photo(photo, focal, rng) @ np.diag([half[0], half[1], 1])
        contrast = rng.uniform(0.05, 0.4) if rng.random() < 0.15 else 1.0
        return Face(np.column_stack([R[:, :2] * half[:2], origin]), bounded, photo, placement, contrast)

    def any_photo() -> Photo:
        return photos[rng.integers(len(photos))]

    sides = [np.eye(3), turn(1, 90), turn(1, -90), turn(0, 90), turn(0, -90)]
    wall = face(sides[0], np.ones(2), np.array([0, 0, span * rng.uniform(0, 0.3)]), photos[0], bounded=False)
    faces = [wall]
    for R in sides[1:]:
        if rng.random() < 0.4:
            faces.append(face(R, np.ones(2), R[:, 2] * span * rng.uniform(0.2, 0.7), any_photo(), bounded=False))
    for _ in range(rng.integers(1, 6)):
        centre = span * rng.uniform([-0.5, -0.5, -0.25], [0.5, 0.5, 0.1])
        half = span * np.exp(rng.uniform(np.log(0.04), np.log(0.3), 3))
        # Square to the wall, as on a facade, or lying at any angle.
        R = np.eye(3) if rng.random() < 0.5 else turn(1, rng.uniform(-45, 45)) @ turn(2, rng.normal(0, 20))
        photo = any_photo()
        for side in sides[: 1 if rng.random() < 0.3 else None]:
            extent = np.abs(side.T @ half)
            faces.append(face(R @ side, extent, centre - R @ side[:, 2] * extent[2], photo))
    return faces


def _building_pair(
    photo: Photo, other: Callable[[], Photo], config: SyntheticConfig, size: Size, rng: np.random.Generator
) -> Pair:
    """The nearer camera sees the building at about the size that it is drawn in."""
    extent = round(max(size) * rng.uniform(0.9, 1.4)), round(max(size) * rng.uniform(0.8, 1.2))
    heights, paint = building(sample_photo(_grey(photo, config, rng), _place_photo(photo, 1, rng), extent), rng)
    spot = np.array([*(extent * rng.uniform([0.3, 0.35], [0.7, 0.65])), -np.median(heights[heights > 0])])
    zoom, closer = config.zoom ** rng.random(), rng.uniform(0.9, 1.3)
    yaw, swing = 0.3 * config.tilt * rng.uniform(-1, 1), 0.45 * config.tilt * spread(config, rng)
    views, poses = [], []
    for side, scale in zip((-1, 1), rng.permutation([closer, closer / zoom]), strict=True):
        focal = max(size) * rng.uniform(0.9, 3)
        R = turn(2, rng.normal(0, 0.07 * config.rotation)) @ turn(0, rng.uniform(-25, 5)) @ turn(1, yaw + side * swing)
        K, T = _camera(size, focal, rng), pose(R, np.array([0, 0, focal / scale]) - R @ spot)
        colours = paint * daylight(heights, rng)
        colours *= rng.uniform(80, 180) / colours[heights > 0].mean()
        street = _grey(other(), config, rng)
        image, depth = in_street(
            *render_relief(heights, colours, K, T, size), sample_photo(street, _place_photo(street, 1, rng), size), rng
        )
        views.append(padded_view(photograph(image, config, rng), depth, K, size))
        poses.append(T)
    return make_pair(views[0], views[1], poses[1] @ np.linalg.inv(poses[0]), rng)
