"""A rendered room seen by five cameras, and the same views in each data set's layout."""

import pickle
from typing import NamedTuple

import cv2
import h5py
import numpy as np
import scipy.io
import skimage.data
from scipy.spatial.transform import Rotation

from eloftr_jax.data.pair import make_pair, padded_view
from eloftr_jax.data.synthetic.render import Face, render
from eloftr_jax.ops.geometry import move, pose, resize_matrix, translation, turn, unproject
from tests.helpers import SIZE

K = np.array([[300.0, 0, (SIZE[0] - 1) / 2], [0, 300, (SIZE[1] - 1) / 2], [0, 0, 1]])
PAIRS = [(0, 1), (0, 2), (1, 3), (2, 4), (3, 4)]


class Rendered(NamedTuple):
    image: np.ndarray
    depth: np.ndarray
    pose: np.ndarray


def _sideways(i):
    return pose(turn(2, 2 * i - 4) @ turn(0, 4 * (i % 2)) @ turn(1, 7 * i - 14), np.array([0.05 * i, 0, 4 + 0.1 * i]))


def render_views(camera=_sideways):
    photos = [
        cv2.cvtColor(x, cv2.COLOR_RGB2GRAY) for x in (skimage.data.stereo_motorcycle()[0], skimage.data.astronaut())
    ]

    def face(R, half, origin, photo, bounded):
        placement = translation(photo.shape[1] / 2, len(photo) / 2) @ np.diag([130 * half, 130 * half, 1])
        return Face(np.column_stack([R[:, :2] * half, origin]), bounded, photo, placement)

    faces = [
        face(turn(1, 25), 1, [0, 0, 0.7], photos[0], False),
        face(turn(1, -35), 1, [0, 0, 0.9], photos[1], False),
        face(turn(0, -15), 0.55, [0.3, 0.4, -0.9], skimage.data.camera(), True),
    ]
    views = []
    for i in range(5):
        T = camera(i)
        image, depth = render(faces, K, T, SIZE, np.ones(len(faces)))
        views.append(Rendered(image.astype(np.uint8), depth.astype(np.float32), T))
    return views


def relative(views, i, j):
    return views[j].pose @ np.linalg.inv(views[i].pose)


def _put(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def _numbers(*arrays):
    return " ".join(repr(float(x)) for array in arrays for x in np.ravel(array))


def _millimetres(depth):
    return np.rint(1000 * depth).astype(np.uint16)


def write_photos(views, root):
    """images/N.png, cameras.txt, and pairs.txt in SuperGlue's form."""
    for i, view in enumerate(views):
        cv2.imwrite(_put(root / f"images/{i}.png"), view.image)
    (root / "cameras.txt").write_text("".join(f"images/{i}.png {_numbers(K, v.pose)}\n" for i, v in enumerate(views)))
    lines = [f"images/{i}.png images/{j}.png 0 0 {_numbers(K, K, relative(views, i, j))}\n" for i, j in PAIRS]
    (root / "pairs.txt").write_text("".join(lines))
    return root


def write_megadepth(views, root):
    """Two index files over the same images: a bare pickle, and a true .npz."""
    for i, view in enumerate(views):
        cv2.imwrite(_put(root / f"sfm/images/{i}.jpg"), view.image)
        with h5py.File(_put(root / f"depths/{i}.h5"), "w") as file:
            file["depth"] = view.depth

    def objects(items):
        array = np.empty(len(items), object)
        array[:] = items
        return array

    index = {
        "image_paths": objects([None, *(f"sfm/images/{i}.jpg" for i in range(len(views)))]),
        "depth_paths": objects([None, *(f"depths/{i}.h5" for i in range(len(views)))]),
        "intrinsics": objects([None, *(K for _ in views)]),
        "poses": objects([None, *(view.pose for view in views)]),
    }
    infos = [(np.array(pair) + 1, np.float64(0.1 + 0.15 * n), np.zeros(4)) for n, pair in enumerate(PAIRS)]
    _put(root / "index/a.npz").write_bytes(pickle.dumps(index | {"pair_infos": infos[:2]}))
    np.savez(root / "index/b.npz", **index, pair_infos=np.array(infos[2:], object))
    return root


def write_scannet(views, root):
    """As in the real set, colour files are larger than depth maps, and the intrinsics are for 640x480."""
    scene = root / "scene0707_00"
    for i, view in enumerate(views):
        cv2.imwrite(
            _put(scene / f"color/{15 * i}.jpg"), cv2.resize(view.image, (648, 484), interpolation=cv2.INTER_CUBIC)
        )
        cv2.imwrite(_put(scene / f"depth/{15 * i}.png"), _millimetres(view.depth))
        np.savetxt(_put(scene / f"pose/{15 * i}.txt"), np.linalg.inv(view.pose))
    names = np.array([(707, 0, 15 * i, 15 * j) for i, j in PAIRS], np.uint16)
    poses = np.array([relative(views, i, j)[:3].ravel() for i, j in PAIRS], np.float32)
    np.savez(_put(root / "index/test.npz"), name=names, rel_pose=poses)
    np.savez(root / "index/intrinsics.npz", scene0707_00=np.array([[600, 0, 319.5], [0, 562.5, 239.5], [0, 0, 1]]))
    return root


def write_rgbd(views, root):
    np.savetxt(_put(root / "camera-intrinsics.txt"), K)
    for i, view in enumerate(views):
        cv2.imwrite(root / f"frame-{i}.color.png", view.image)
        cv2.imwrite(root / f"frame-{i}.depth.png", _millimetres(view.depth))
        np.savetxt(root / f"frame-{i}.pose.txt", np.linalg.inv(view.pose))
    return root


def write_inloc(views, root):
    """View 2 is the query; each of the others is a scan of its own."""
    cv2.imwrite(_put(root / "query/iphone7/q.png"), views[2].image)
    pixels = np.mgrid[: SIZE[1], : SIZE[0]][::-1].reshape(2, -1).T
    for i in (1, 3):
        cutout = _put(root / f"database/cutouts/DUC1/00{i}/DUC_cutout_00{i}_0_0.jpg")
        cv2.imwrite(cutout, views[i].image)
        xyz = unproject(K, pixels, views[i].depth.ravel()).reshape(SIZE[1], SIZE[0], 3)
        xyz[:40] = np.nan
        scipy.io.savemat(f"{cutout}.mat", {"XYZcut": xyz})
        lines = ["Before", *map(_numbers, np.eye(4)), "", "After", *map(_numbers, np.linalg.inv(views[i].pose))]
        _put(root / f"database/alignments/DUC1/transformations/DUC_trans_00{i}.txt").write_text("\n".join(lines))
    return root


def write_colmap(views, root, distortion=0.0, depth_maps=False, first=0):
    """A text model in sparse/, whose images have points without a match first, as SIFT's do."""
    import pycolmap  # Most tests run without it.

    camera = pycolmap.Camera(
        model="SIMPLE_RADIAL", width=SIZE[0], height=SIZE[1], params=[300, *(K[:2, 2] + 0.5), distortion]
    )
    pixels = np.mgrid[: SIZE[1], : SIZE[0]][::-1].reshape(2, -1).T
    ideal = (300 * camera.cam_from_img(pixels + 0.5) + K[:2, 2]).reshape(SIZE[1], SIZE[0], 2).astype(np.float32)
    chosen = pixels[np.random.default_rng(0).choice(len(pixels), 600, replace=False)]
    world = move(np.linalg.inv(views[2].pose), unproject(K, chosen, views[2].depth[chosen[:, 1], chosen[:, 0]]))
    images, tracks = [], [[] for _ in world]
    for i, view in list(enumerate(views))[first:]:
        cv2.imwrite(_put(root / f"images/{i}.png"), cv2.remap(view.image, ideal, None, cv2.INTER_CUBIC))
        depth = cv2.remap(view.depth, ideal, None, cv2.INTER_NEAREST)
        if depth_maps:
            _put(root / f"stereo/depth_maps/images/{i}.png.geometric.bin").write_bytes(b"320&256&1&" + depth.tobytes())
        xyz = move(view.pose, world)
        xy = camera.img_from_cam(xyz)
        x, y = np.clip(xy, 0, np.array(SIZE) - 1).astype(int).T
        seen = np.flatnonzero(np.abs(depth[y, x] / xyz[:, 2] - 1) < 0.01)
        for index, point in enumerate(seen, start=7):
            tracks[point] += [i + 1, index]
        pose_line = _numbers(np.roll(Rotation.from_matrix(view.pose[:3, :3]).as_quat(), 1), view.pose[:3, 3])
        observations = ["9 9 -1"] * 7 + [f"{_numbers(xy[point])} {point + 1}" for point in seen]
        images += [f"{i + 1} {pose_line} 1 images/{i}.png", " ".join(observations)]
    points = [f"{n + 1} {_numbers(world[n])} 9 9 9 0 {' '.join(map(str, t))}" for n, t in enumerate(tracks) if t]
    lines = {"cameras": [f"1 SIMPLE_RADIAL 320 256 {_numbers(camera.params)}"], "images": images, "points3D": points}
    for name, text in lines.items():
        _put(root / f"sparse/{name}.txt").write_text("\n".join(text) + "\n")
    return root


def small_pair(views, i, j, rows=64):
    """A training pair in a bucket of 96x64, of which `rows` are real."""
    small = resize_matrix(SIZE, (96, 64)) @ K
    parts = [[cv2.resize(x, (96, 64), interpolation=cv2.INTER_AREA)[:rows] for x in views[n][:2]] for n in (i, j)]
    view0, view1 = (padded_view(image, depth, small, (96, 64)) for image, depth in parts)
    return make_pair(view0, view1, relative(views, i, j), np.random.default_rng(i))
