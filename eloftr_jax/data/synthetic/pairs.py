"""Training pairs with exact truth, made from single photos: homographies, or else rooms."""

from collections.abc import Callable

import numpy as np

from eloftr_jax.data.config import SyntheticConfig
from eloftr_jax.data.pair import Pair, make_pair, padded_view, plane_depth
from eloftr_jax.data.synthetic.draws import Photo, Size, detail_at, draw_camera, grey_of, place_photo, spread
from eloftr_jax.data.synthetic.photometric import photograph
from eloftr_jax.data.synthetic.render import sample_photo
from eloftr_jax.data.synthetic.rooms import room_pair
from eloftr_jax.ops.geometry import Matrix3, pose, translation, turn


def synthetic_pair(
    photo: Photo, other: Callable[[], Photo], config: SyntheticConfig, size: Size, rng: np.random.Generator
) -> Pair:
    """`other` draws one more photo."""
    kind = rng.random()
    if detail_at(photo, photo.shape[1] // 2, len(photo) // 2) < rng.uniform(0, 8):
        photo = other()  # Out-of-focus photos teach little, so they come up less often.
    if (own := config.other_pair(photo, other, size, rng)) is not None:
        return own
    if kind < config.rendered:
        return room_pair([photo, other(), other(), other()], config, size, rng)
    if kind < config.rendered + config.unrelated and (stranger := other()) is not photo:
        first, second = (
            _homography_pair(p, config, size, rng).view0.shown(3 if config.colour else 1) for p in (photo, stranger)
        )
        # Truth that sends every point far out of view: any match is a wrong one.
        return _flat_pair(first, second, translation(1e4, 1e4), rng)
    if config.still and rng.random() < config.still:
        light = config.photometric * rng.choice([0, 0.3])
        config = SyntheticConfig(
            rotation=3, tilt=5, zoom=1.05, hard=config.hard, photometric=light, colour=config.colour
        )
    return _homography_pair(photo, config, size, rng)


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
        views.append(draw_camera(size, focal * scale, rng) @ np.column_stack([R[:, :2], [0, 0, 1]]))
    view0, view1 = views if rng.random() < 0.5 else views[::-1]
    to_photo = place_photo(photo, focal, rng)
    image0, image1 = (
        photograph(sample_photo(grey_of(photo, config, rng), to_photo @ np.linalg.inv(view), size), config, rng)
        for view in (view0, view1)
    )
    return _flat_pair(image0, image1, view1 @ np.linalg.inv(view0), rng)


def _flat_pair(image0: Photo, image1: Photo, H_0to1: Matrix3, rng: np.random.Generator) -> Pair:
    (height, width), depth1 = image0.shape[:2], plane_depth(H_0to1, image1.shape)
    view0 = padded_view(image0, np.ones_like(depth1), np.eye(3), (width, height))
    return make_pair(view0, padded_view(image1, depth1, np.eye(3), (width, height)), pose(H_0to1, np.zeros(3)), rng)
