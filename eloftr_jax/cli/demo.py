"""Match a real stereo pair, draw it, and measure the matches against its true disparity."""

import argparse
from pathlib import Path

from eloftr_jax.cli.options import add_matcher_options, add_overwrite_option, make_matcher


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--plot", type=Path, default=Path("demo.png"), help="(default: %(default)s)")
    add_overwrite_option(parser)
    add_matcher_options(parser)


def run(args: argparse.Namespace) -> None:
    import numpy as np
    from skimage.data import stereo_motorcycle

    from eloftr_jax.io.drawing import check_picture_name, draw_matches, save_picture
    from eloftr_jax.io.marks import is_plot
    from eloftr_jax.io.outputs import check_outputs

    check_picture_name(args.plot)
    check_outputs([(args.plot, is_plot)], [args.weights], args.overwrite)
    left, right, disparity = stereo_motorcycle()
    found = make_matcher(args).match(left, right)
    x, y = np.clip(np.rint(found.keypoints0), 0, np.array(disparity.shape[::-1]) - 1).astype(int).T
    shift = found.keypoints1 - found.keypoints0
    error = np.hypot(shift[:, 0] + disparity[y, x], shift[:, 1])
    error = error[np.isfinite(error)]
    within1, within3 = (100 * (error < limit).sum() / max(len(error), 1) for limit in (1, 3))

    summary = f"{len(found)} matches, {within3:.1f}% within 3 px"
    picture = draw_matches(left, right, found.keypoints0, found.keypoints1, caption=summary)
    save_picture(picture, args.plot)
    print(f"{summary} and {within1:.1f}% within 1 px (of the {len(error)} that have a true disparity)")
    print(f"Drew Middlebury's motorcycle pair in {args.plot}")
