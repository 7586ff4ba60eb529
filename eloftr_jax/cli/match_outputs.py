"""What `eloftr match` does with one pair's matches."""

import argparse
from pathlib import Path

from eloftr_jax.io.drawing import draw_matches, save_picture
from eloftr_jax.io.images import load_colour
from eloftr_jax.matcher import Matcher
from eloftr_jax.matches import Matches, save_matches
from eloftr_jax.verification import verify


def finish(
    matcher: Matcher,
    found: Matches,
    images: tuple[Path, Path],
    output: Path | None,
    plot: Path | None,
    args: argparse.Namespace,
) -> str:
    """Verifies, saves and draws as asked, and returns a summary."""
    inliers = verify(found, args.verify, args.verify_threshold)[1] if args.verify else None
    summary = f"{len(found)} matches" + ("" if inliers is None else f", {inliers.sum()} {args.verify} inliers")
    if output:
        save_matches(found, output, inliers)
    if plot:
        image0, image1 = map(load_colour, images, matcher.readings)
        save_picture(draw_matches(image0, image1, found.keypoints0, found.keypoints1, inliers, summary), plot)
    return f"{summary}: {found.reason}" if found.reason else summary
