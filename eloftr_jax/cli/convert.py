"""Convert a checkpoint to our format, or back to the authors' or Hugging Face's."""

import argparse
import dataclasses
import io
import tempfile
import zipfile
from pathlib import Path

from eloftr_jax.cli.options import PRESETS, add_align_option, add_import_option, add_overwrite_option, add_sky_option
from eloftr_jax.errors import InputError
from eloftr_jax.io.locations import locate


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", help="any checkpoint, run folder or hub id that we read")
    parser.add_argument("output", type=Path, help="a file; for huggingface, a new folder")
    parser.add_argument(
        "--to",
        choices=["eloftr", "reference", "huggingface"],
        help="(default: reference for a name ending in .ckpt, .pt or .pth, and otherwise eloftr)",
    )
    parser.add_argument("--fuse", action="store_true", help="store the smaller inference form, without batch norm")
    parser.add_argument("--half", action="store_true", help="store float16, in half the size (our format only)")
    parser.add_argument("--preset", choices=PRESETS, help="settings to store with the weights")
    parser.add_argument("--threshold", type=float, help="a default threshold to store")
    parser.add_argument("--opt-threshold", type=float, help="the same for the opt variant without alignment")
    parser.add_argument("--pixel-temperature", type=float, help="another temperature for refinement's first stage")
    parser.add_argument("--pixel-threshold", type=float, help="a threshold on that stage, without alignment")
    parser.add_argument("--relative-pixel-threshold", type=float, help="the same, as a share of a pair's typical value")
    parser.add_argument("--sparse-share", type=float, help="lift both where they would leave a smaller share of cells")
    parser.add_argument("--trained-side", type=int, help="squeeze the positions of longer images to this side (NPE)")
    parser.add_argument("--search", action=argparse.BooleanOptionalAction, help="whether matching searches by default")
    parser.add_argument(
        "--align-fallback", action=argparse.BooleanOptionalAction, help="keep supported matches where alignment fails"
    )
    parser.add_argument("--no-consensus", action="store_true", help="leave out the consensus stage, and polish with it")
    parser.add_argument("--no-polish", action="store_true", help="leave out the polish stage, if there is one")
    parser.add_argument(
        "--wide-polish", action=argparse.BooleanOptionalAction, help="run that stage at half resolution first"
    )
    add_align_option(parser)
    add_sky_option(parser)
    add_import_option(parser)
    add_overwrite_option(parser)


def run(args: argparse.Namespace) -> None:
    from eloftr_jax.io.files import children, copy
    from eloftr_jax.io.outputs import check_outputs
    from eloftr_jax.loading import load_weights
    from eloftr_jax.model.weights import Weights
    from eloftr_jax.weights.huggingface import write_huggingface
    from eloftr_jax.weights.native import save_weights
    from eloftr_jax.weights.reference import to_reference
    from eloftr_jax.weights.torch_file import write_torch

    weights = load_weights(
        args.input,
        fused=args.fuse,
        preset=args.preset,
        align=args.align,
        consensus=not args.no_consensus,
        polish=not args.no_polish,
    )
    stored = (
        "opt_threshold",
        "pixel_temperature",
        "pixel_threshold",
        "relative_pixel_threshold",
        "sparse_share",
        "search",
        "align_fallback",
        "skip_sky",
        "wide_polish",
    )
    changes = {key: value for key in stored if (value := vars(args)[key]) is not None}
    if args.trained_side is not None:
        changes |= {"position_size": args.trained_side, "stretch_positions": False}
    config = dataclasses.replace(weights.config.with_threshold("full", args.threshold), **changes)
    weights = Weights(config, weights.variables)
    target = args.to or ("reference" if args.output.suffix.lower() in (".ckpt", ".pt", ".pth") else "eloftr")
    if args.half and target != "eloftr":
        raise InputError(f"{args.output}: --half is for our own format")
    with tempfile.TemporaryDirectory() as scratch:
        made = Path(scratch, "weights")
        if target == "reference":
            write_torch(to_reference(weights, args.input), made)
        elif target == "huggingface":
            write_huggingface(weights, made, args.input)
        else:
            save_weights(weights, made, half=args.half)
        files = {args.output / x.name: x for x in children(made)} or {args.output: made}
        read = [args.input, *children(locate(args.input))] if locate(args.input).is_dir() else [args.input]
        check_outputs([(path, lambda path: _loses_nothing(path, files[path])) for path in files], read, args.overwrite)
        copy(made, args.output)
    print(f"Wrote {args.output}")


def _loses_nothing(old: Path, new: Path) -> bool:
    """Weights may be replaced only by the same tensors. Our own format's settings may change."""
    import safetensors

    from eloftr_jax.io.files import read_bytes

    before, after = read_bytes(old), read_bytes(new)
    if before == after or before.startswith(b"PK"):
        return before == after or _members(before) == _members(after)
    return dict(safetensors.deserialize(before)) == dict(safetensors.deserialize(after))


def _members(archive: bytes) -> dict[str, int]:
    return {member.filename: member.CRC for member in zipfile.ZipFile(io.BytesIO(archive)).infolist()}
