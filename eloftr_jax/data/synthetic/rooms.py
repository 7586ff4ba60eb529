"""Pairs of rendered rooms, whose walls and boxes are papered with photos."""

import numpy as np

from eloftr_jax.data.config import SyntheticConfig
from eloftr_jax.data.pair import Pair, make_pair, padded_view
from eloftr_jax.data.synthetic.draws import Photo, Size, draw_camera, grey_of, place_photo, spread
from eloftr_jax.data.synthetic.photometric import photograph
from eloftr_jax.data.synthetic.render import Face, render
from eloftr_jax.ops.geometry import Matrix3, pose, turn


def room_pair(photos: list[Photo], config: SyntheticConfig, size: Size, rng: np.random.Generator) -> Pair:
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
        K, T = draw_camera(size, focal * scale ** (1 - by_walking), rng), pose(R, np.array([0, 0, scale**-by_walking]))
        seen = _visit(faces, config, rng)
        image, depth = render(seen, K, T, size, np.exp(rng.normal(0, 0.12 * config.photometric, len(seen))))
        views.append(padded_view(photograph(image, config, rng), depth, K, size))
        poses.append(T)
    return make_pair(views[0], views[1], poses[1] @ np.linalg.inv(poses[0]), rng)


def _visit(faces: list[Face], config: SyntheticConfig, rng: np.random.Generator) -> list[Face]:
    """The room as one camera finds it. With `config.appearance`, some of its things may have gone."""
    if config.appearance and rng.random() < config.appearance / 2:
        faces = [face for face in faces if not face.bounded or rng.random() < 0.6]
    greys = {key: grey_of(photo, config, rng) for key, photo in {id(face.photo): face.photo for face in faces}.items()}
    return [face._replace(photo=greys[id(face.photo)]) for face in faces]


def _room(photos: list[Photo], focal: float, span: float, rng: np.random.Generator) -> list[Face]:
    """`span` is the width that a camera sees at the origin. y points down, and z away from the cameras."""

    def face(R: Matrix3, half: np.ndarray, origin: np.ndarray, photo: Photo, bounded: bool = True) -> Face:
        placement = place_photo(photo, focal, rng) @ np.diag([half[0], half[1], 1])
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
