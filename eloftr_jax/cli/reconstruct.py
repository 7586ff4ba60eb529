"""Build a COLMAP model, and hloc's files, from a folder of photos. The same command resumes."""

import argparse
from pathlib import Path

from eloftr_jax.cli.options import (
    add_check_option,
    add_host_options,
    add_masks_option,
    add_matcher_options,
    add_overwrite_option,
    join_hosts,
    make_matcher,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("images", type=Path, help="the folder of photos")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR")
    parser.add_argument(
        "--pairs", type=Path, metavar="FILE", help="two names a line (default: all pairs, up to 30 photos)"
    )
    parser.add_argument(
        "--neighbours", type=int, metavar="K", help="pair each photo with the K most alike (past 30: 10)"
    )
    parser.add_argument("--sequential", type=int, metavar="N", help="pair each photo with the next N by name")
    parser.add_argument(
        "--poses", type=Path, metavar="MODEL", help="keep this COLMAP model's cameras; only triangulate"
    )
    parser.add_argument("--intrinsics", type=Path, metavar="FILE", help="known cameras: a name and K a line")
    parser.add_argument("--single-camera", action="store_true", help="one unknown camera took all the photos")
    parser.add_argument("--camera-model", metavar="NAME", help="COLMAP's, for unknown cameras (default: SIMPLE_RADIAL)")
    add_masks_option(parser)
    add_overwrite_option(parser)
    add_check_option(parser)
    parser.add_argument("--truth", type=Path, metavar="FILE", help="known poses, to align the model to and score it by")
    parser.add_argument(
        "--max-keypoints", type=int, default=2048, metavar="N", help="an image with this many starts no more tracks"
    )
    add_matcher_options(parser, max_size=1024)
    add_host_options(parser)


def run(args: argparse.Namespace) -> None:
    join_hosts(args)
    from eloftr_jax.io.lists import read_pairs
    from eloftr_jax.sfm.reconstruct import reconstruct

    pairs = read_pairs(args.pairs, args.images) if args.pairs else None
    names = "intrinsics", "truth", "single_camera", "max_keypoints", "neighbours", "sequential", "poses"
    options = {name: getattr(args, name) for name in (*names, "masks", "camera_model", "overwrite")}
    options["inputs"] = args.pairs, args.weights
    report = reconstruct(args.images, args.output, make_matcher(args, rigid=True), pairs, **options)
    if report is None:
        return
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
    print(f"The model is in {args.output / 'sparse'}; see points.ply and model.png beside it")
