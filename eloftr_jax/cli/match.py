"""Match two images, or every pair of a list."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from eloftr_jax.cli.options import add_matcher_options, add_overwrite_option, make_matcher
from eloftr_jax.errors import InputError, require

if TYPE_CHECKING:
    from eloftr_jax.matcher import Matcher
    from eloftr_jax.matches import Matches


# Fewer matches than this can agree on a homography by chance, or fix it poorly.
_FEWEST_FOR_WARP = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("image0", nargs="?", type=Path)
    parser.add_argument("image1", nargs="?", type=Path)
    parser.add_argument("-o", "--output", type=Path, help="a .npz, .csv or .json file; with --pairs, a folder")
    parser.add_argument("--plot", type=Path, help="a picture of the matches; with --pairs, a folder")
    parser.add_argument("--mask0", type=Path, help="an image of image0's size; only nonzero pixels are matched")
    parser.add_argument("--mask1", type=Path, help="the same for image1")
    parser.add_argument("--verify", choices=["homography", "fundamental"], help="mark the inliers of this geometry")
    parser.add_argument("--verify-threshold", type=float, default=3.0, metavar="PX", help="(default: %(default)s)")
    parser.add_argument("--warp", type=Path, metavar="FILE", help="write image1 resampled into image0's frame")
    parser.add_argument(
        "--points", type=Path, metavar="FILE", help="x and y in image0: output where these went instead"
    )
    add_overwrite_option(parser)
    many = parser.add_argument_group("many pairs")
    many.add_argument("--pairs", type=Path, metavar="FILE", help="two image names a line")
    many.add_argument("--images", type=Path, metavar="DIR", help="where names start (default: the list's folder)")
    many.add_argument("--format", choices=["npz", "csv", "json"], default="npz", help="of the files in the folder")
    add_matcher_options(parser)


def run(args: argparse.Namespace) -> int:
    rules = {
        "give two images, or --pairs FILE": args.image0 is None if args.pairs else args.image1 is not None,
        "--warp and --points take two images, not --pairs": not (args.pairs and (args.warp or args.points)),
        "--verify-threshold must be positive": args.verify_threshold > 0,
    }
    require("", rules)
    if not args.pairs:
        return _match_two(args)
    from eloftr_jax.cli.match_list import match_list

    return match_list(args)


def _match_two(args: argparse.Namespace) -> int:
    from eloftr_jax.cli.match_outputs import finish
    from eloftr_jax.io.decoding import read_raster
    from eloftr_jax.io.drawing import check_picture_name
    from eloftr_jax.io.lists import read_points
    from eloftr_jax.io.marks import is_plot, is_warp
    from eloftr_jax.io.outputs import check_outputs
    from eloftr_jax.io.warped import check_warp_name
    from eloftr_jax.matches import format_of, is_match_file, save_transferred

    inputs = args.image0, args.image1, args.mask0, args.mask1, args.points, args.weights
    check_outputs([(args.output, is_match_file), (args.plot, is_plot), (args.warp, is_warp)], inputs, args.overwrite)
    if args.output:
        format_of(args.output)
    if args.plot:
        check_picture_name(args.plot)
    points, matcher, images = (
        read_points(args.points) if args.points else None,
        make_matcher(args),
        (args.image0, args.image1),
    )
    if args.warp:
        check_warp_name(args.warp, read_raster(args.image1, "", matcher.readings[1].page))

    found = matcher.match(*images, args.mask0, args.mask1)
    print(finish(matcher, found, images, None if args.points else args.output, args.plot, args))
    if points is not None:
        landed, valid = found.transfer(points)
        print(f"{valid.sum()} of {len(points)} points found in {args.image1}")
        if args.output:
            save_transferred(points, landed, valid, args.output)
        else:
            print(
                *(f"{x0:g} {y0:g} -> {x1:.2f} {y1:.2f}" for (x0, y0), (x1, y1) in zip(points, landed, strict=True)),
                sep="\n",
            )
    if args.warp:
        _warp(matcher, found, args)
    return 0


def _warp(matcher: "Matcher", found: "Matches", args: argparse.Namespace) -> None:
    from eloftr_jax.io.decoding import read_raster
    from eloftr_jax.io.warped import save_warped
    from eloftr_jax.verification import verify

    H, inliers = verify(found, "homography", args.verify_threshold)
    if H is None or inliers.sum() < _FEWEST_FOR_WARP:
        support = (
            f"only {inliers.sum()} of {len(found)} matches support a homography, and {_FEWEST_FOR_WARP} are needed"
        )
        raise InputError(f"{args.warp}: not written, since {support}")
    frame, moved = (
        read_raster(x, "", r.page).upright() for x, r in zip((args.image0, args.image1), matcher.readings, strict=True)
    )
    save_warped(moved, H, (frame.pixels.shape[1], len(frame.pixels)), args.warp)
    print(f"Wrote {args.warp}, by a homography that {inliers.sum()} matches support")
