"""Build a training set, with each image stored once."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    kinds = parser.add_subparsers(dest="kind", required=True, metavar="KIND")
    summaries = {
        "megadepth": "MegaDepth, from LoFTR's index files",
        "scannet": "ScanNet, from LoFTR's index files",
        "rgbd": "a folder of NAME.color.jpg, NAME.depth.png, NAME.pose.txt and camera-intrinsics.txt",
        "photos": "a folder of photos, for synthetic pairs",
        "tfds": "an image set of the TFDS catalogue, for synthetic pairs",
    }
    for name, summary in summaries.items():
        kind = kinds.add_parser(name, help=summary, description=summary)
        kind.add_argument("source", help="the set's name" if name == "tfds" else "the data's folder")
        kind.add_argument("-o", "--output", type=Path, required=True, metavar="DIR")
        if name in ("megadepth", "scannet"):
            kind.add_argument("--index", type=Path, required=True, help="an .npz index file, or a folder of them")
            kind.add_argument("--list", type=Path, metavar="FILE", help="the folder's index files to use, one a line")
        if name == "scannet":
            kind.add_argument("--intrinsics", type=Path, metavar="FILE", help="(default: intrinsics.npz by the index)")
        if name == "tfds":
            kind.add_argument("--download", action="store_true", help="allow TFDS to fetch the set")


def run(args: argparse.Namespace) -> None:
    from eloftr_jax.data import megadepth, rgbd, scannet
    from eloftr_jax.data.index_files import find_indexes
    from eloftr_jax.data.photos import prepare_photos, prepare_tfds
    from eloftr_jax.data.prepare import prepare_scenes
    from eloftr_jax.data.store import Store

    root, output = Path(args.source), args.output
    if args.kind == "megadepth":
        prepare_scenes((megadepth.read_scene(path, root) for path in find_indexes(args.index, args.list)), output)
    elif args.kind == "scannet":
        intrinsics = args.intrinsics or scannet.find_intrinsics(args.index)
        scenes = scannet.read_scenes(find_indexes(args.index, args.list), intrinsics, root)
        prepare_scenes((scene for scene, _ in scenes), output)
    elif args.kind == "rgbd":
        prepare_scenes([rgbd.read_scene(root)], output)
    elif args.kind == "photos":
        prepare_photos(root, output)
    else:
        output = prepare_tfds(args.source, output, args.download)
    store = Store(output)
    pairs = f" and {sum(map(len, store.scenes))} pairs of {len(store.scenes)} scenes" if store.scenes else ""
    print(f"Prepared {len(store)} images{pairs}. Train with data.path={output}")
