"""Posed RGB-D scenes to a prepared data set."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from tqdm import tqdm

from eloftr_jax.data.depth import pack_depth
from eloftr_jax.data.photos import photo_record
from eloftr_jax.data.scenes import Frame, Scene
from eloftr_jax.data.store import PAIR, Record, write_store
from eloftr_jax.io.files import PathLike, require_files
from eloftr_jax.io.images import stored_size
from eloftr_jax.ops.geometry import resize_matrix


def prepare_scenes(scenes: Iterable[Scene], output: PathLike) -> None:
    """A frame is stored once, however many pairs and scene files name it."""
    frames: list[Frame] = []
    numbers: dict[Path, int] = {}

    def tables() -> Iterator[tuple[str, np.ndarray]]:
        for scene in tqdm(scenes, desc="Indexing", unit="scene", disable=None):
            record = np.zeros(max(scene.frames, default=0) + 1, np.uint32)
            for key, frame in scene.frames.items():
                if frame.image not in numbers:
                    require_files([frame.image, frame.depth])
                    numbers[frame.image] = len(frames)
                    frames.append(frame)
                record[key] = numbers[frame.image]
            yield scene.name, np.rec.fromarrays([*record[scene.pairs].T, scene.overlap], dtype=PAIR)

    write_store(output, frames, _record, tables())


def _record(frame: Frame) -> Record:
    record, depth = photo_record(frame.image, "/".join(frame.image.parts[-3:])), pack_depth(frame.depth)
    calibrated = frame.calibrated_size or stored_size(record["image"], str(frame.image))
    K = resize_matrix(calibrated, stored_size(depth, str(frame.depth))) @ frame.K
    return record | {"depth": depth, "K": K, "pose": frame.world_to_camera()}
