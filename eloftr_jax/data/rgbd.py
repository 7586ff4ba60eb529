"""A folder of RGB-D frames in the layout of 7-Scenes: NAME.color.jpg, NAME.depth.png and NAME.pose.txt."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from eloftr_jax.data.consistency import check_geometry, neighbours
from eloftr_jax.data.conventions import Convention
from eloftr_jax.data.scenes import Frame, Scene
from eloftr_jax.errors import InputError
from eloftr_jax.io.files import read_bytes
from eloftr_jax.io.images import list_images, stored_size
from eloftr_jax.io.tables import read_matrix
from eloftr_jax.ops.geometry import move, resize_matrix, unproject

INTRINSICS = "camera-intrinsics.txt"
_MIN_OVERLAP = 0.05
_SAMPLE_EVERY = 32


def read_frames(folder: Path, convention: Convention = Convention()) -> dict[str, Frame]:
    """By the colour image's name in the folder."""
    K = read_matrix(folder / INTRINSICS, (3, 3))
    if min(K[0, 0], K[1, 1]) <= 0 or not np.allclose(K[2], [0, 0, 1]):
        raise InputError(f"{folder / INTRINSICS}: expected the rows fx 0 cx, 0 fy cy and 0 0 1")
    stems = {name: name.rpartition(".color.")[0] for name in list_images(folder) if ".color." in name}
    if not stems:
        raise InputError(f"{folder}: no files named like NAME.color.jpg")
    return {
        name: Frame(folder / name, folder / f"{stem}.depth.png", K, folder / f"{stem}.pose.txt", convention=convention)
        for name, stem in stems.items()
    }


def check_frames(frames: Sequence[Frame], folder: Path) -> None:
    """Against the photos."""
    check_geometry([(a.posed(), b.posed()) for a, b in neighbours(frames)], folder, convention=frames[0].convention)


def read_scene(folder: Path, skip_bad: bool = False, convention: Convention = Convention()) -> Scene:
    """All pairs that overlap, judged by the share of one frame's points that fall in the other's view."""
    frames = list(read_frames(folder, convention).values())
    check_frames(frames, folder)
    # A frame that cannot be read keeps a pair with the next, so that writing it is tried and it is listed.
    poses, sizes, bad = np.full((len(frames), 4, 4), np.nan), {}, []
    for i, frame in enumerate(frames):
        try:
            frame.depth_map()
            sizes[i] = stored_size(read_bytes(frame.image), str(frame.image))
            poses[i] = frame.world_to_camera()
        except InputError:
            if not skip_bad:
                raise
            bad.append(i)
    overlap = np.zeros((len(frames), len(frames)))
    for i, frame in enumerate(frames):
        if not np.isfinite(poses[i]).all():
            continue
        depth = frame.depth_map()
        y, x = np.multiply(np.nonzero(depth[::_SAMPLE_EVERY, ::_SAMPLE_EVERY]), _SAMPLE_EVERY)
        if len(x):
            K = resize_matrix(sizes[i], (depth.shape[1], len(depth))) @ frame.K
            world = move(np.linalg.inv(poses[i]), unproject(K, np.column_stack([x, y]), depth[y, x]))
            u, v, z = np.moveaxis(K @ (poses[:, :3, :3] @ world.T + poses[:, :3, 3:]), 1, 0)
            overlap[i] = ((u > 0) & (v > 0) & (u < z * depth.shape[1]) & (v < z * depth.shape[0])).mean(axis=1)
    overlap = np.triu(np.minimum(overlap, overlap.T), 1)
    overlap[bad, [(i + 1) % len(frames) for i in bad]] = 1
    pairs = np.argwhere(overlap > _MIN_OVERLAP)
    return Scene(folder.name, {i: frames[i] for i in np.unique(pairs).tolist()}, pairs, overlap[tuple(pairs.T)])
