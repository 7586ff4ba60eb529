"""Fine-tunes from poses alone, by the epipolar loss, and scores views that were left out.

python docs/examples/poses_only.py FRAMES WORKDIR [STEPS]

FRAMES has NAME.color.*, NAME.pose.txt (camera to world) and camera-intrinsics.txt. No depth is read.
"""

import itertools
import json
import sys
from pathlib import Path

import cv2
import numpy as np

import eloftr_jax

folder, workdir, steps = Path(sys.argv[1]), Path(sys.argv[2]), int([*sys.argv, 200][3])
paths, K = sorted(folder.glob("*.color.*")), np.loadtxt(folder / "camera-intrinsics.txt")
images = [cv2.imread(path, cv2.IMREAD_GRAYSCALE) for path in paths]
poses = [np.loadtxt(path.with_name(path.name.split(".")[0] + ".pose.txt")) for path in paths]
scale = 320 / images[0].shape[1]
K = np.array([[scale, 0, (scale - 1) / 2], [0, scale, (scale - 1) / 2], [0, 0, 1]]) @ K
images = [cv2.resize(image, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA) for image in images]


def pairs(views: range) -> list[eloftr_jax.Pair]:
    near = [(i, j) for i, j in itertools.combinations(views, 2) if j - i <= 3]
    return [eloftr_jax.Pair.from_pose(images[i], images[j], K, K, np.linalg.inv(poses[j]) @ poses[i]) for i, j in near]


# The paper's matching, so that the score is the network's own.
start = workdir / "start.safetensors"
eloftr_jax.save_weights(eloftr_jax.load_weights(align=False, consensus=False), start)
settings = [f"init={start}", f"steps={steps}", "batch_size=2", "data.size=[320,256]", "remat=false"]
settings += ["loss={epipolar_weight: 1, coarse_weight: 0, pixel_weight: 0, subpixel_weight: 0}"]
settings += ["optimizer.relative=true", "optimizer.learning_rate=1e-3", "optimizer.warmup_steps=5"]
split = 3 * len(paths) // 5
_, after = eloftr_jax.train(
    "configs/finetune.yaml",
    workdir,
    data=pairs(range(split)),
    validation=pairs(range(split, len(paths))),
    overrides=settings,
)
before = json.loads((workdir / "metrics.jsonl").read_text().splitlines()[0])
for name in ("auc@5", "auc@10", "auc@20", "matches"):
    print(f"{name} on the views left out: {before[f'validation/{name}']:.1f} -> {after[f'validation/{name}']:.1f}")
