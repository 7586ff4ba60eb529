"""Build a COLMAP model, and hloc's files, from a folder of photos."""

import argparse
from pathlib import Path

from eloftr_jax.cli.options import add_matcher_options, make_matcher


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("images", type=Path, help="the folder of photos")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR")
    parser.add_argument("--pairs", type=Path, metavar="FILE", help="two names a line (default: all pairs)")
    parser.add_argument("--intrinsics", type=Path, metavar="FILE", help="known cameras: a name and K a line")
    parser.add_argument("--single-camera", action="store_true", help="one unknown camera took all the photos")
    parser.add_argument("--truth", type=Path, metavar="FILE", help="known poses, to align the model to and score it by")
    parser.add_argument(
        "--max-keypoints", type=int, default=2048, metavar="N", help="an image with this many starts no more tracks"
    )
    add_matcher_options(parser, max_size=1024)


def run(args: argparse.Namespace) -> None:
    from eloftr_jax.io.tables import read_pairs
    from eloftr_jax.sfm.reconstruct import reconstruct

    pairs = read_pairs(args.pairs) if args.pairs else None
    options = {name: getattr(args, name) for name in ("intrinsics", "truth", "single_camera", "max_keypoints")}
    report = reconstruct(args.images, args.output, make_matcher(args, exif=False), pairs, **options)
    print(f"Registered {report['registered']} of {report['images']} photos")
    if not report["registered"]:
        print(f"They share too few matches, or too little parallax, for a model. The matches are in {args.output}")
        return
    print(
        f"{report['points']} points, mean track length {report['mean_track_length']:.2f}, "
        f"mean reprojection error {report['mean_reprojection_error']:.2f} px"
    )
    if "camera_errors" in report:
        distance, degrees = report["median_position_error"], report["median_rotation_error"]
        print(f"Median camera error: {distance:.4f} units, {degrees:.3f} degrees")
    print(f"The model is in {args.output / 'sparse'}")
