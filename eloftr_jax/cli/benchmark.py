"""Time each stage of the model, and a training step."""

import argparse
import json
from pathlib import Path

from eloftr_jax.cli.options import PRECISIONS, add_import_option, add_overwrite_option, size
from eloftr_jax.errors import InputError, require

VERSION = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--weights", help='any checkpoint, or "bundled" (default: seeded weights of the paper\'s size)')
    parser.add_argument("--size", type=size, default=(640, 480), metavar="WxH", help="(default: 640x480)")
    parser.add_argument("--batch", type=int, default=1, metavar="N")
    parser.add_argument("--variant", choices=["full", "opt"], default="full")
    parser.add_argument("--precision", choices=PRECISIONS, default="auto")
    parser.add_argument("--backend", choices=["cpu", "gpu", "tpu"], help="(default: JAX's choice)")
    parser.add_argument("--repeats", type=int, default=5, metavar="N", help="timed runs, of which the median counts")
    parser.add_argument(
        "--json", type=Path, metavar="FILE", help="a whole report: with training, versions and agreement"
    )
    parser.add_argument(
        "--train", action=argparse.BooleanOptionalAction, help="time a training step (default: with --json)"
    )
    parser.add_argument("--train-size", type=size, metavar="WxH", help="(default: --size)")
    add_import_option(parser)
    add_overwrite_option(parser)


def run(args: argparse.Namespace) -> None:
    require("", {"--batch and --repeats must be positive": min(args.batch, args.repeats) > 0})
    import jax

    from eloftr_jax.benchmark import machine
    from eloftr_jax.benchmark.stages import peak_bytes, time_stages
    from eloftr_jax.evaluation.seeded import seeded_weights
    from eloftr_jax.io.files import write_text
    from eloftr_jax.io.outputs import check_outputs, json_with
    from eloftr_jax.io.printing import format_table
    from eloftr_jax.loading import load_weights
    from eloftr_jax.ops.cpu import library, route
    from eloftr_jax.projects.bundled.config import ModelConfig
    from eloftr_jax.weights.fusion import fuse

    check_outputs([(args.json, json_with("stages", "versions"))], [args.weights], args.overwrite)
    if args.backend == "cpu":
        jax.config.update("jax_platforms", "cpu")
    if args.backend not in (None, jax.default_backend()):
        raise InputError(
            f"--backend {args.backend}: JAX finds only {jax.default_backend()}; install its build for that"
        )
    stored = load_weights(args.weights, fused=False) if args.weights else seeded_weights(ModelConfig())
    weights = fuse(stored)
    timings, matches = time_stages(weights, args.size, args.batch, args.variant, args.precision, args.repeats)

    device, (width, height) = jax.local_devices()[0].device_kind, args.size
    print(f"{device}, {width}x{height}, batch {args.batch}, {args.variant}, {args.precision}: {matches:.0f} matches")
    native = route.available() and args.precision != "bfloat16"
    way = f"native kernels ({library.build()})" if native else "XLA"
    print(f"Route: {way}")
    print(format_table(["Stage", "ms a pair", "compile (s)", "program memory (MB)"], timings))
    print(f"Peak memory, with all these programs and their results: {peak_bytes() / 1e9:.2f} GB")
    report = {name: getattr(args, name) for name in ("weights", "size", "batch", "variant", "precision")}
    report |= {"device": device, "devices": jax.local_device_count(), "route": way, "versions": machine.versions()}
    report |= {"matches": matches, "peak_bytes": peak_bytes(), "stages": [t._asdict() for t in timings]}

    def save() -> None:
        """After each part, since the next may not fit in memory."""
        if args.json:
            write_text(args.json, json.dumps({"version": VERSION, **report}, indent=1))

    save()
    if args.json:
        report["agreement_with_cpu"] = shares = machine.agreement_with_cpu(
            weights, args.size, args.variant, args.precision
        )
        for tolerance, share in (shares or {}).items():
            print(f"The same as the CPU's plain float32 matches within {tolerance}: {100 * share:.1f}%")
        save()
    if args.train or (args.train is None and args.json):
        report["training"] = step = machine.time_training(
            stored, args.train_size or args.size, args.batch, args.precision, args.repeats
        )
        print(f"A training step, {args.batch} pairs a device: {step['ms_per_step']:.0f} ms")
        save()
