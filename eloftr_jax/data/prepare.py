"""Posed RGB-D scenes to a prepared data set."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from tqdm import tqdm

from eloftr_jax.data.consistency import check_geometry, spread
from eloftr_jax.data.depth import encode_depth, pack_depth
from eloftr_jax.data.photos import photo_record
from eloftr_jax.data.scenes import Frame, Scene, check_camera
from eloftr_jax.data.shards import Options, Table, check_output, write_store
from eloftr_jax.data.store import PAIR, Record, site_of
from eloftr_jax.errors import InputError
from eloftr_jax.io.files import PathLike, require_files
from eloftr_jax.io.images import stored_size
from eloftr_jax.ops.geometry import resize_matrix

# The scenes whose geometry is checked against their photos. A fault of convention would be in all.
_CHECKED = 0, 1, 10


def prepare_scenes(scenes: Iterable[Scene], output: PathLike, options: Options = Options()) -> None:
    """A frame is stored once, however many pairs and scene files name it. Scenes that share one are of one site."""
    check_output(output)
    frames: list[Frame] = []
    numbers: dict[Path, tuple[int, int]] = {}  # and the first scene that had it
    tables: list[Table] = []
    for scene in tqdm(scenes, desc="Indexing", unit="scene", disable=None):
        if len(tables) in _CHECKED:
            sample = [(scene.frames[i].posed(), scene.frames[j].posed()) for i, j in spread(scene.pairs).tolist()]
            check_geometry(sample, scene.name, only_if_explained=True)
        record, site = np.zeros(max(scene.frames, default=0) + 1, np.uint32), site_of(scene.name)
        for key, frame in scene.frames.items():
            if frame.image not in numbers:
                numbers[frame.image] = len(frames), len(tables)
                frames.append(frame)
            record[key] = numbers[frame.image][0]
        earlier = {numbers[frame.image][1] for frame in scene.frames.values()} - {len(tables)}
        if same := {tables[i].site for i in earlier} - {site}:
            tables = [table._replace(site=site) if table.site in same else table for table in tables]
        tables.append(Table(scene.name, site, np.rec.fromarrays([*record[scene.pairs].T, scene.overlap], dtype=PAIR)))
    if not options.skip_bad:
        require_files((path for frame in frames for path in (frame.image, frame.depth)), "; --skip-bad leaves such out")
    write_store(output, [str(frame.image) for frame in frames], lambda i: _record(frames[i]), tables, options)


def _record(frame: Frame) -> Record:
    record, depth = photo_record(frame.image, "/".join(frame.image.parts[-3:])), pack_depth(frame.depth)
    if frame.convention.depth_scale != 1000:
        depth = encode_depth(frame.depth_map())
    size, depth_size = stored_size(record["image"], str(frame.image)), stored_size(depth, str(frame.depth))
    if frame.same_size and size != depth_size:
        sizes = "{}x{}, but its depth map is {}x{}".format(*size, *depth_size)
        raise InputError(f"{frame.image}: the image is {sizes}; they come from different releases of the data set")
    if frame.same_size:
        check_camera(frame.image, frame.K, size)
    K = resize_matrix(frame.calibrated_size or size, depth_size) @ frame.K
    return record | {"depth": depth, "K": K, "pose": frame.world_to_camera()}
