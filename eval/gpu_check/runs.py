"""Whole runs, as users make them: training, evaluation, and the tests."""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import cv2
import jax
import numpy as np
import skimage.data

import eloftr_jax
from eloftr_jax.data.config import SyntheticConfig
from eloftr_jax.data.pair import Pair
from eloftr_jax.data.synthetic import synthetic_pair
from eloftr_jax.evaluation.seeded import seeded_weights
from eloftr_jax.io.images import list_images, load_image, to_bytes
from eloftr_jax.io.prefetch import map_ahead
from eval.gpu_check.times import Size

Figures = Iterator[tuple[str, dict[str, Any]]]


def _gathered(run: Callable[[argparse.Namespace], Figures]) -> Callable[[argparse.Namespace], dict[str, Any]]:
    def gather(args: argparse.Namespace) -> dict[str, Any]:
        found = dict(run(args))
        return found | {"passed": all(x["passed"] for x in found.values())}

    return gather


@_gathered
def training(args: argparse.Namespace) -> Figures:
    """The paper's network from random weights, stopped by a signal halfway and resumed."""
    (width, height), steps = ((64, 64), 16) if args.small else ((832, 832), 200)
    settings = [f"data.size=[{width},{height}]", f"batch_size={2 * jax.device_count()}", f"steps={steps}"]
    settings += [f"log_every={steps // 8}", "optimizer.warmup_steps=1", "optimizer.reference_batch=16"]
    settings += ["model.blocks=[1,1,1,1]", "model.layers=1", "precision=float32"] if args.small else []
    pairs = _pairs(args, (width, height), 8 if args.small else 104, rendered=0.5)
    # With no index to shuffle by, it is read in order, and Grain is not needed.
    data = dict(enumerate(pairs[4:])).values()

    def stop(step: int, *_: object) -> None:
        if step == steps // 2:
            signal.raise_signal(signal.SIGTERM)

    with tempfile.TemporaryDirectory() as folder:
        for name, callbacks in (("stopped", [stop]), ("resumed", [])):
            weights, metrics = eloftr_jax.train(
                "configs/megadepth.yaml",
                folder,
                data=data,
                validation=pairs[:4],
                overrides=settings,
                callbacks=callbacks,
            )
            yield name, metrics | {"passed": (weights is None) == (name == "stopped") and not metrics["skipped"]}
        losses = [json.loads(line)["loss"] for line in Path(folder, "metrics.jsonl").read_text().splitlines()]
    yield "losses", {"each": losses, "passed": len(losses) == 8 and losses[-1] < losses[0]}


@_gathered
def evaluation(args: argparse.Namespace) -> Figures:
    size, count = ((160, 128), 4) if args.small else ((640, 480), 256)
    methods = {"bundled": None} | ({} if args.small else {"paper": seeded_weights(eloftr_jax.ModelConfig())})
    with tempfile.TemporaryDirectory() as folder:
        with open(listing := Path(folder, "pairs.txt"), "w") as file:
            for number, pair in enumerate(_pairs(args, size, count, rendered=1)):
                for side, view in enumerate(pair[:2]):
                    cv2.imwrite(f"{folder}/{number}-{side}.jpg", view.image)
                numbers = np.concatenate([x.ravel() for x in (pair.view0.K, pair.view1.K, pair.T_0to1)])
                print(f"{number}-0.jpg {number}-1.jpg", *numbers.tolist(), file=file)
        for estimator in ("jax", "ransac"):
            options = {
                "overrides": ["matching.search=false"],
                "estimator": estimator,
                "batch_size": 1 if args.small else 8,
            }
            results = eloftr_jax.evaluate(methods, "pose", pairs=listing, **options)  # type: ignore[arg-type]
            for name, result in results["methods"].items():
                figures = {"pairs_per_second": 1 / result["time"]["seconds_per_pair"], "auc@20": result["auc@20"]}
                yield (
                    f"{name}, {estimator}",
                    figures | result["time"] | {"passed": name == "paper" or result["auc@20"] > 10},
                )


@_gathered
def tests(args: argparse.Namespace) -> Figures:
    command = [sys.executable, "-m", "pytest", "-q", "-o", "addopts=--import-mode=importlib", "tests/ops/test_gpu.py"]
    command += ["-m", "gpu"] if args.small else ["tests/geometry", "-m", "gpu or not slow"]
    env = os.environ | {"ELOFTR_TEST_PLATFORMS": "cuda,cpu" if jax.default_backend() == "gpu" else "cpu"}
    done = subprocess.run(command, env=env, capture_output=True, text=True, check=False)
    yield "pytest", {"passed": done.returncode == 0, "output": done.stdout[-3000:]}


def _pairs(args: argparse.Namespace, size: Size, count: int, rendered: float) -> list[Pair]:
    sources = [args.photos / name for name in list_images(args.photos)[:100]] if args.photos else []
    sources = sources or [
        getattr(skimage.data, name)() for name in ("astronaut", "camera", "coffee", "chelsea", "rocket")
    ]
    photos = [to_bytes(load_image(source)) for source in sources]
    config = SyntheticConfig(rendered=rendered, rotation=15, tilt=30, zoom=1.4)

    def draw(number: int) -> Pair:
        rng = np.random.default_rng(number)
        return synthetic_pair(
            photos[number % len(photos)], lambda: photos[rng.integers(len(photos))], config, size, rng
        )

    return list(map_ahead(draw, range(count), os.cpu_count() or 1))
