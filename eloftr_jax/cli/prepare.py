"""Build a training set, with each image stored once. The same command resumes."""

import argparse
from pathlib import Path

from eloftr_jax.cli.options import (
    add_check_option,
    add_matcher_options,
    add_rgbd_options,
    make_matcher,
    rgbd_convention,
)
from eloftr_jax.errors import require
from eloftr_jax.io.locations import locate, require_local


def add_arguments(parser: argparse.ArgumentParser) -> None:
    kinds = parser.add_subparsers(dest="kind", required=True, metavar="KIND")
    summaries = {
        "megadepth": "MegaDepth, from LoFTR's or D2-Net's index files",
        "scannet": "ScanNet, from LoFTR's index files",
        "rgbd": "a folder of NAME.color.jpg, NAME.depth.png, NAME.pose.txt and camera-intrinsics.txt",
        "colmap": "a COLMAP model and its photos",
        "matches": "a list of pairs with labelled points: two images a line, and a file of matches or two of points",
        "photos": "a folder of photos, for synthetic pairs",
        "tfds": "an image set of the TFDS catalogue, for synthetic pairs",
    }
    for name, summary in summaries.items():
        kind = kinds.add_parser(name, help=summary, description=summary)
        kind.add_argument(
            "source", help={"tfds": "the set's name", "matches": "the list"}.get(name, "the data's folder")
        )
        kind.add_argument("-o", "--output", type=Path, required=True, metavar="DIR")
        if name in ("megadepth", "scannet"):
            kind.add_argument("--index", type=Path, required=True, help="an .npz index file, or a folder of them")
            kind.add_argument("--list", type=Path, metavar="FILE", help="the folder's index files to use, one a line")
        if name == "scannet":
            kind.add_argument("--intrinsics", type=Path, metavar="FILE", help="(default: intrinsics.npz by the index)")
        if name == "tfds":
            kind.add_argument("--download", action="store_true", help="allow TFDS to fetch the set")
        else:
            kind.add_argument(
                "--skip-bad", action="store_true", help="leave out and list the files that cannot be read"
            )
            kind.add_argument("--workers", type=int, metavar="N", help="threads (default: one for each core)")
        if name not in ("photos", "tfds"):
            add_check_option(kind)
        if name == "matches":
            kind.add_argument(
                "--images", type=Path, metavar="DIR", help="where names start (default: the list's folder)"
            )
        if name == "rgbd":
            add_rgbd_options(kind)
        if name == "colmap":
            kind.add_argument("--images", type=Path, required=True, metavar="DIR", help="where the model's names start")
            kind.add_argument(
                "--depth", type=Path, metavar="DIR", help="(default: stereo/depth_maps by the model, if any)"
            )
            add_matcher_options(kind, max_size=1024)


def run(args: argparse.Namespace) -> None:
    from eloftr_jax.data import megadepth, rgbd, scannet
    from eloftr_jax.data.index_files import find_indexes
    from eloftr_jax.data.photos import prepare_photos, prepare_tfds
    from eloftr_jax.data.prepare import prepare_scenes
    from eloftr_jax.data.shards import Options
    from eloftr_jax.data.store import Store

    root, output = locate(args.source), args.output
    options = Options(getattr(args, "skip_bad", False), getattr(args, "workers", None))
    require("", {"--workers must be positive": options.workers is None or options.workers > 0})
    if args.kind == "megadepth":
        prepare_scenes(
            (megadepth.read_scene(path, root) for path in find_indexes(args.index, args.list)), output, options
        )
    elif args.kind == "scannet":
        intrinsics = args.intrinsics or scannet.find_intrinsics(args.index)
        scenes = scannet.read_scenes(find_indexes(args.index, args.list), intrinsics, root)
        prepare_scenes((scene for scene, _ in scenes), output, options)
    elif args.kind == "rgbd":
        prepare_scenes([rgbd.read_scene(root, options.skip_bad, rgbd_convention(args))], output, options, checked=True)
    elif args.kind == "colmap":
        from eloftr_jax.data.colmap import prepare_colmap
        from eloftr_jax.inference.store import matching_key

        matcher = make_matcher(args)
        settings = matching_key(matcher.engine, matcher.settings)
        prepare_colmap(root, args.images, output, matcher.match_many, args.max_size, args.depth, options, settings)
    elif args.kind == "matches":
        from eloftr_jax.data.labelled import prepare_matches

        prepare_matches(root, args.images or root.parent, output, options)
    elif args.kind == "photos":
        prepare_photos(root, output, options)
    else:
        output = prepare_tfds(args.source, require_local(output, "TFDS renames its folder"), args.download)
    store = Store(output)
    pairs = f" and {sum(map(len, store.scenes))} pairs of {len(store.scenes)} scenes" if store.scenes else ""
    print(f"Prepared {len(store)} images{pairs}. Train with data.path={output}")
