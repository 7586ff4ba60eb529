"""Time each stage of the model."""

import argparse
import json
from pathlib import Path

from eloftr_jax.cli.options import size
from eloftr_jax.errors import InputError, require

VERSION = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--weights", help='any checkpoint, or "bundled" (default: seeded weights of the paper\'s size)')
    parser.add_argument("--size", type=size, default=(640, 480), metavar="WxH", help="(default: 640x480)")
    parser.add_argument("--batch", type=int, default=1, metavar="N")
    parser.add_argument("--variant", choices=["full", "opt"], default="full")
    parser.add_argument("--precision", choices=["float32", "bfloat16"], default="float32")
    parser.add_argument("--backend", choices=["cpu", "gpu", "tpu"], help="(default: JAX's choice)")
    parser.add_argument("--repeats", type=int, default=5, metavar="N", help="timed runs, of which the median counts")
    parser.add_argument("--json", type=Path, metavar="FILE")


def run(args: argparse.Namespace) -> None:
    require("", {"--batch and --repeats must be positive": min(args.batch, args.repeats) > 0})
    import jax

    from eloftr_jax.evaluation.seeded import seeded_weights
    from eloftr_jax.evaluation.stages import peak_bytes, time_stages
    from eloftr_jax.io.files import write_text
    from eloftr_jax.io.printing import format_table
    from eloftr_jax.model.config import ModelConfig
    from eloftr_jax.weights.fusion import fuse
    from eloftr_jax.weights.load import load_weights

    if args.backend == "cpu":
        jax.config.update("jax_platforms", "cpu")
    if args.backend not in (None, jax.default_backend()):
        raise InputError(
            f"--backend {args.backend}: JAX finds only {jax.default_backend()}; install its build for that"
        )
    weights = load_weights(args.weights) if args.weights else fuse(seeded_weights(ModelConfig()))
    timings, matches = time_stages(weights, args.size, args.batch, args.variant, args.precision, args.repeats)

    device, (width, height) = jax.local_devices()[0].device_kind, args.size
    print(f"{device}, {width}x{height}, batch {args.batch}, {args.variant}, {args.precision}: {matches:.0f} matches")
    print(format_table(["Stage", "ms a pair", "compile (s)", "program memory (MB)"], timings))
    print(f"Peak memory, with all these programs and their results: {peak_bytes() / 1e9:.2f} GB")
    if args.json:
        settings = {name: getattr(args, name) for name in ("weights", "size", "batch", "variant", "precision")}
        results = {
            "device": device,
            "matches": matches,
            "peak_bytes": peak_bytes(),
            "stages": [t._asdict() for t in timings],
        }
        write_text(args.json, json.dumps({"version": VERSION, **settings, **results}, indent=1))
