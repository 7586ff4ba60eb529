"""Reconstructs folders of photos with our matches and with COLMAP's SIFT, and compares photos registered and time.

python -m eval.versus_sift FOLDER ... [--methods neighbours all-pairs sift] [--max-size 1024]
"""

import argparse
import contextlib
import io
import itertools
import tempfile
import time
from pathlib import Path

import pycolmap

from eloftr_jax.io.printing import format_table
from eloftr_jax.matcher import Matcher
from eloftr_jax.sfm import colmap
from eloftr_jax.sfm.pairs import NEIGHBOURS
from eloftr_jax.sfm.reconstruct import reconstruct

METHODS = "neighbours", "all-pairs", "sift"


def with_sift(photos: Path, output: Path, count: int) -> tuple[int, int]:
    """COLMAP's defaults on all pairs, and the same mapper as ours. Returns the pairs and the photos registered."""
    pycolmap.extract_features(output / "sift.db", photos)
    pycolmap.match_exhaustive(output / "sift.db")
    model = colmap.map_images(output / "sift.db", photos, count, fixed_cameras=False)
    return count * (count - 1) // 2, model.num_reg_images() if model else 0


def with_ours(photos: Path, output: Path, matcher: Matcher, retrieve: bool) -> tuple[int, int]:
    pairs = None if retrieve else list(itertools.combinations(sorted(path.name for path in photos.iterdir()), 2))
    with contextlib.redirect_stdout(io.StringIO()):
        report = reconstruct(photos, output, matcher, pairs, neighbours=NEIGHBOURS if retrieve else None) or {}
    return report["pairs"], report["registered"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+", help="their JPEG files are used")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--max-size", type=int, default=1024)
    parser.add_argument("--no-polish", action="store_true")
    args = parser.parse_args()
    pycolmap.logging.minloglevel = pycolmap.logging.ERROR.value
    matcher, rows = Matcher(max_size=args.max_size, polish=not args.no_polish), []
    for folder, method in itertools.product(args.folders, args.methods):
        with tempfile.TemporaryDirectory() as photos, tempfile.TemporaryDirectory() as output:
            files = [path for path in folder.iterdir() if path.suffix.lower() in (".jpg", ".jpeg")]
            for path in files:
                Path(photos, path.name).symlink_to(path.resolve())
            started = time.process_time()
            if method == "sift":
                result = with_sift(Path(photos), Path(output), len(files))
            else:
                result = with_ours(Path(photos), Path(output), matcher, retrieve=method == "neighbours")
        rows.append([f"{folder.name}, {method}", len(files), *result, time.process_time() - started])
    print(format_table(["", "photos", "pairs", "registered", "core-seconds"], rows))


if __name__ == "__main__":
    main()
