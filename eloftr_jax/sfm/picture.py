"""A model's points and cameras, from two sides."""

from pathlib import Path

import numpy as np
import pycolmap
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from eloftr_jax.io.colmap import as_matrix
from eloftr_jax.ops.geometry import camera_centre

_MOST_POINTS = 100_000
# A camera's pyramid, in its own axes, as one stroke.
_PYRAMID = (
    np.array(
        [
            [0, 0, 0],
            [-4, -3, 8],
            [4, -3, 8],
            [0, 0, 0],
            [4, 3, 8],
            [-4, 3, 8],
            [-4, -3, 8],
            [4, -3, 8],
            [4, 3, 8],
            [0, 0, 0],
            [-4, 3, 8],
        ]
    )
    / 8
)


def draw_model(model: pycolmap.Reconstruction, path: Path) -> None:
    points = list(model.points3D.values())[:: model.num_points3D() // _MOST_POINTS + 1]
    xyz, colours = (np.array([getattr(p, name) for p in points]).reshape(-1, 3) for name in ("xyz", "color"))
    poses = np.array([as_matrix(image.cam_from_world()) for image in model.images.values() if image.has_pose])
    centres = np.array([camera_centre(T) for T in poses])
    # The axes of the average camera, which has a sensible up and a sensible front.
    u, _, vt = np.linalg.svd(poses[:, :3, :3].mean(axis=0))
    axes = u @ np.diag([1, 1, np.linalg.det(u @ vt)]) @ vt
    xyz, centres = xyz @ axes.T, centres @ axes.T
    bounds = np.vstack([centres, *np.percentile(xyz if len(xyz) else centres, [2, 98], axis=0)])
    span = np.ptp(bounds, axis=0).max()
    cameras = centres[:, None] + 0.03 * span * _PYRAMID @ poses[:, :3, :3] @ axes.T

    figure = Figure(figsize=(12, 6), layout="constrained", facecolor="#202020")
    for plot, (title, axis, sign) in zip(
        figure.subplots(1, 2), (("As the cameras see it", 1, -1), ("From above them", 2, 1)), strict=True
    ):
        plot.add_collection(LineCollection(list(cameras[..., [0, axis]] * [1, sign]), colors="#ff5040", linewidths=0.7))
        plot.scatter(xyz[:, 0], sign * xyz[:, axis], 2, colours / 255, linewidths=0)
        x, y = (bounds.min(axis=0) + bounds.max(axis=0))[[0, axis]] / 2 * [1, sign]
        plot.set(xlim=(x - 0.6 * span, x + 0.6 * span), ylim=(y - 0.6 * span, y + 0.6 * span), aspect="equal")
        plot.set_title(title, color="white")
        plot.set_axis_off()
    figure.savefig(path, dpi=130)


def write_points(model: pycolmap.Reconstruction, path: Path) -> None:
    """As PLY. COLMAP's own writer would not notice a full disk."""
    points = np.array([(point.xyz, point.color) for point in model.points3D.values()], [("", "<f4", 3), ("", "u1", 3)])
    fields = [f"float {axis}" for axis in "xyz"] + [f"uchar {colour}" for colour in ("red", "green", "blue")]
    lines = ["ply", "format binary_little_endian 1.0", f"element vertex {len(points)}"]
    path.write_bytes(
        "\n".join([*lines, *(f"property {x}" for x in fields), "end_header\n"]).encode() + points.tobytes()
    )
