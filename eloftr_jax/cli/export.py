"""Write the matcher, with its weights, as a jax.export artifact or an ONNX model."""

import argparse
import os
from pathlib import Path

from eloftr_jax.cli.options import add_model_options, add_overwrite_option, size
from eloftr_jax.errors import require


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--size", type=size, required=True, metavar="WxH", help="of both images, or of image 0")
    parser.add_argument("--size1", type=size, metavar="WxH", help="of image 1, if it differs")
    parser.add_argument("--channel", action="store_true", help="take (batch, 1, H, W), as the authors' model does")
    parser.add_argument("--batch", type=int, default=1, metavar="N")
    parser.add_argument(
        "--format", choices=["jax", "onnx"], help="(default: onnx for a name ending in .onnx, else jax)"
    )
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE")
    add_overwrite_option(parser)
    add_model_options(parser)


def run(args: argparse.Namespace) -> None:
    onnx = args.format == "onnx" or (args.format is None and args.output.suffix.lower() == ".onnx")
    rules = {
        "--batch must be positive": args.batch > 0,
        "ONNX is float32 only": not onnx or args.precision in ("auto", "float32"),
    }
    require("", rules)
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # The converter may import ONNX Runtime.
    from eloftr_jax.export.artifact import export_jax, is_export
    from eloftr_jax.export.onnx import export_onnx
    from eloftr_jax.io.files import write_bytes
    from eloftr_jax.io.outputs import check_outputs
    from eloftr_jax.loading import load_weights
    from eloftr_jax.model.weights import Weights

    check_outputs([(args.output, is_export)], [args.weights], args.overwrite)
    weights = load_weights(args.weights, preset=args.preset, align=args.align)
    weights = Weights(weights.config.with_threshold(args.variant, args.threshold), weights.variables)
    options = weights, args.size, args.batch, args.variant
    shapes = {"size1": args.size1, "channel": args.channel}
    write_bytes(
        args.output, export_onnx(*options, **shapes) if onnx else export_jax(*options, args.precision, **shapes)
    )
    print(f"Wrote {args.output}")
