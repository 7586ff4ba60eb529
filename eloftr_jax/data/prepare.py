"""Posed RGB-D scenes to a prepared data set."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from tqdm import tqdm

from eloftr_jax.data.checking import is_checking, object_to
from eloftr_jax.data.consistency import Finding, examine, spread
from eloftr_jax.data.depth import encode_depth, pack_depth
from eloftr_jax.data.photos import photo_record
from eloftr_jax.data.scenes import Frame, Scene
from eloftr_jax.data.shards import Options, Table, check_output, write_store
from eloftr_jax.data.store import PAIR, Record, site_of
from eloftr_jax.errors import InputError
from eloftr_jax.io.files import PathLike, require_files, stamp
from eloftr_jax.io.images import stored_size
from eloftr_jax.io.prefetch import map_ahead
from eloftr_jax.ops.geometry import resize_matrix


def prepare_scenes(
    scenes: Iterable[Scene], output: PathLike, options: Options = Options(), checked: bool = False
) -> None:
    """A frame is stored once, however many pairs and scene files name it. Scenes that share one are of one site."""
    check_output(output)
    frames: list[Frame] = []
    numbers: dict[Path, tuple[int, int]] = {}  # and the first scene that had it
    tables: list[Table] = []
    for scene in tqdm(scenes if checked else _sound(scenes, options), desc="Indexing", unit="scene", disable=None):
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
    names = [str(frame.image) for frame in frames]
    write_store(output, names, lambda i: _record(frames[i]), lambda i: _made_from(frames[i]), tables, options)


def _sound(scenes: Iterable[Scene], options: Options) -> Iterator[Scene]:
    """Without those that are clearly wrong. If those are most, it is a fault of the whole set."""

    def looked_at(scene: Scene) -> tuple[Scene, Finding | None]:
        return scene, examine(
            [(scene.frames[i].posed(), scene.frames[j].posed()) for i, j in spread(scene.pairs).tolist()]
        )

    workers, total, found = options.workers or min(os.cpu_count() or 1, 32), 0, dict[str, Finding]()
    for scene, finding in map_ahead(looked_at, scenes, workers) if is_checking() else ((x, None) for x in scenes):
        total, found = total + 1, found | ({scene.name: finding} if finding else {})
        if not (finding and finding.sure):
            yield scene
    if 2 * len(wrong := [name for name, finding in found.items() if finding.sure]) > total:
        object_to(f"{', '.join(wrong[:5])}{f' and {len(wrong) - 5} more' * (len(wrong) > 5)}: {found[wrong[0]].text}")
    for name, (text, sure) in found.items():
        object_to(f"{name}: {text}. This scene is {'left out; --no-check keeps it' if sure else 'kept'}", sure=False)


def _made_from(frame: Frame) -> object:
    return [(str(x), stamp(x)) if isinstance(x, Path) else x for x in frame]


def _record(frame: Frame) -> Record:
    record, depth = photo_record(frame.image, "/".join(frame.image.parts[-3:])), pack_depth(frame.depth)
    if (frame.convention.depth_scale, frame.convention.depth_along) != (1000, "axis"):
        depth = encode_depth(frame.depth_map())
    size, depth_size = stored_size(record["image"], str(frame.image)), stored_size(depth, str(frame.depth))
    if frame.same_size and size != depth_size:
        sizes = "{}x{}, but its depth map is {}x{}".format(*size, *depth_size)
        raise InputError(f"{frame.image}: the image is {sizes}; they come from different releases of the data set")
    K = resize_matrix(frame.calibrated_size or size, depth_size) @ frame.K
    return record | {"depth": depth, "K": K, "pose": frame.world_to_camera()}
