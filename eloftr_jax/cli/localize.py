"""Find the poses of query photos in a COLMAP model, or among RGB-D views. The same command resumes."""

import argparse
from pathlib import Path

from eloftr_jax.cli.options import (
    add_check_option,
    add_host_options,
    add_masks_option,
    add_matcher_options,
    add_overwrite_option,
    add_rgbd_options,
    join_hosts,
    make_matcher,
    rgbd_convention,
)
from eloftr_jax.errors import InputError, require


def add_arguments(parser: argparse.ArgumentParser) -> None:
    where = parser.add_mutually_exclusive_group(required=True)
    where.add_argument("--model", type=Path, metavar="DIR", help="a COLMAP model, with any kind of keypoints")
    where.add_argument("--rgbd", type=Path, metavar="DIR", help="RGB-D views, laid out as 7-Scenes or InLoc")
    parser.add_argument("--queries", type=Path, required=True, metavar="FILE", help="a name and its camera a line")
    parser.add_argument(
        "--images", type=Path, metavar="DIR", help="where image names start (default: the --rgbd folder)"
    )
    parser.add_argument(
        "--pairs",
        type=Path,
        metavar="FILE",
        help="a query and a map image a line (default: all, or past 30 the most alike)",
    )
    parser.add_argument(
        "--neighbours", type=int, metavar="K", help="match each query with the K most alike (past 30: 10)"
    )
    parser.add_argument("--focal", type=float, metavar="PX", help="for queries that are listed without a camera")
    parser.add_argument("--truth", type=Path, metavar="FILE", help="true poses (default: any in the queries' list)")
    parser.add_argument(
        "--max-error", type=float, default=8.0, metavar="PX", help="RANSAC's, at --max-size (default: 8)"
    )
    parser.add_argument("--hloc", type=Path, metavar="DIR", help="also write hloc's feature and match files")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE", help="the poses, as a submission")
    add_masks_option(parser)
    add_overwrite_option(parser)
    add_check_option(parser)
    add_rgbd_options(parser)
    add_matcher_options(parser, max_size=1024)
    add_host_options(parser)


def run(args: argparse.Namespace) -> None:
    root = args.images or args.rgbd
    positive = all(value is None or value > 0 for value in (args.max_error, args.focal, args.neighbours))
    require(
        "",
        {
            "--model needs --images DIR": root is not None,
            "--max-error, --focal and --neighbours must be positive": positive,
        },
    )
    require("", {"give --pairs or --neighbours": args.pairs is None or args.neighbours is None})
    join_hosts(args)
    import numpy as np

    from eloftr_jax.io.colmap import model_folder
    from eloftr_jax.io.ledger import Ledger
    from eloftr_jax.io.locations import require_local
    from eloftr_jax.io.outputs import check_outputs
    from eloftr_jax.io.printing import format_table
    from eloftr_jax.runtime import hosts
    from eloftr_jax.sfm import hloc, localize, maps
    from eloftr_jax.sfm.cameras import check_truth, write_submission
    from eloftr_jax.sfm.queries import read_queries, true_poses

    output, convention = require_local(args.output, "it is renamed once whole"), rgbd_convention(args)
    extra = [require_local(args.hloc, "HDF5 writes there") / name for name in hloc.NAMES] if args.hloc else []
    read = [args.queries, args.pairs, args.truth, args.weights]
    place, parts = (
        (model_folder(args.model), "cameras.* images.* points3D.*")
        if args.model
        else (args.rgbd, "*.depth.png *.pose.txt camera-*")
    )
    read += [path for part in parts.split() for path in place.glob(part) if path.is_file()]
    check_outputs([(path, bool) for path in (output, *extra)], read)
    views = maps.colmap_map(args.model, root) if args.model else maps.rgbd_map(args.rgbd, convention)
    queries = read_queries(args.queries, root, views, args.pairs, args.focal)
    truth = true_poses(queries, args.truth or args.queries, args.rgbd, convention)
    if args.truth and not truth:
        raise InputError(f"{args.truth}: has no pose for any query")

    folder = output.with_name(f"{output.name}.pairs")
    localiser = localize.Localiser(queries, views, make_matcher(args, rigid=True), folder, args.masks)
    job, read = [localiser.photos.photos[name].digest for name in queries], read + localiser.photos.files
    ledger = Ledger(folder, "localize", job)
    ledger.check([output], read, args.overwrite, lambda: any(folder.glob("*.npz")))
    if args.hloc:
        of_hloc, of_a_model = Ledger(args.hloc, "localize", job), (args.hloc / "report.json").exists()
        of_hloc.check(extra, read, args.overwrite, lambda: not of_a_model and hloc.has_photos(args.hloc, queries))
    localiser.match(args.neighbours)
    if not hosts.leave():
        return
    poses = localiser.poses(args.max_error)
    with ledger.staging(output.parent) as stage:
        write_submission(poses, stage / output.name)
    if args.hloc:
        with of_hloc.staging(args.hloc) as stage:
            localiser.write_hloc(stage)
    print(f"Localised {len(poses)} of {len(queries)} queries; the poses are in {args.output}")
    if lost := [name for name in queries if name not in poses]:
        print(f"Too few matches: {', '.join(lost)}")
    if truth:
        check_truth(poses, truth, args.truth or args.queries, same_frame=True)
        errors = localize.pose_errors(poses, truth)
        distance, degrees = np.median(list(errors.values()), axis=0)
        header = ["", *(f"{metres} m, {angle} deg" for metres, angle in localize.THRESHOLDS), "median error"]
        print(format_table(header, [["recall (%)", *localize.recalls(errors), f"{distance:.4f} m, {degrees:.3f} deg"]]))
