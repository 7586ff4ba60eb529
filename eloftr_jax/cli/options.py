"""Options that several commands share."""

import argparse
import re
from pathlib import Path
from typing import TYPE_CHECKING

from eloftr_jax.errors import require

if TYPE_CHECKING:
    from eloftr_jax.data.conventions import Convention
    from eloftr_jax.matcher import Matcher


PRESETS = ("matchanything", "loftr-outdoor", "loftr-indoor", "loftr-indoor-new", "loftr-minima")
PRECISIONS = ("auto", "float32", "tensorfloat32", "bfloat16")


def add_model_options(parser: argparse.ArgumentParser, several: bool = False) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("model")
    text = "a checkpoint, run folder or hub id (default: the bundled weights)"
    if several:
        group.add_argument("--weights", nargs="+", action="extend", help=f"{text}, or sift; several are compared")
    else:
        group.add_argument("--weights", help=text)
    add_import_option(group)
    group.add_argument("--preset", choices=PRESETS, help="settings that the checkpoint does not hold")
    group.add_argument("--variant", choices=["full", "opt"], default="full", help="opt skips the dual softmax")
    group.add_argument("--precision", choices=PRECISIONS, default="auto", help="auto is TF32 on a GPU, else float32")
    group.add_argument("--threshold", type=float, help="the least confidence to keep (default: the weights' own)")
    add_align_option(group)
    return group


def add_align_option(parser: argparse._ActionsContainer) -> None:
    text = "check and sharpen matches against the pixels (default: as the weights say)"
    parser.add_argument("--align", action=argparse.BooleanOptionalAction, help=text)


def add_sky_option(parser: argparse._ActionsContainer) -> None:
    text = "drop matches above the skyline (default: only in reconstruct and localize, if the weights say so)"
    parser.add_argument("--skip-sky", action=argparse.BooleanOptionalAction, help=text)


def add_matcher_options(parser: argparse.ArgumentParser, max_size: int = 1152) -> None:
    group = add_model_options(parser)
    group.add_argument("--max-size", type=int, default=max_size, help="shrink longer images (default: %(default)s)")
    group.add_argument("--max-matches", type=int, help="keep only the most confident")
    group.add_argument("--npe", type=int, metavar="SIDE", help="rescale positions to this long side; 0 turns it off")
    group.add_argument(
        "--no-polish", action="store_true", help="leave out that stage, and with it search's last passes"
    )
    add_sky_option(group)
    group.add_argument("--tiles", action="store_true", help="match large images again, at full resolution")
    for name in ("band", "page"):
        group.add_argument(
            f"--{name}", type=choice, metavar="N[,M]", help="of a file with several, from 0; M is image 1's"
        )
    add_engine_options(group)


def add_engine_options(group: argparse._ActionsContainer) -> None:
    text = "look under turns, zooms and tilts when one pass finds little (default: as the weights say)"
    group.add_argument("--search", action=argparse.BooleanOptionalAction, help=text)
    group.add_argument("--batch-size", type=int, default=1, metavar="N", help="pairs on each device (default: 1)")


def make_matcher(args: argparse.Namespace, rigid: bool = False) -> "Matcher":
    """A `rigid` scene is one in which drifting clouds would mislead."""
    from eloftr_jax.matcher import Matcher

    names = ("preset", "variant", "precision", "threshold", "max_size", "max_matches", "npe", "align", "search")
    options = {name: getattr(args, name) for name in (*names, "tiles", "band", "page", "batch_size")}
    matcher = Matcher(args.weights, **options, polish=not args.no_polish)
    matcher.skip_sky = rigid and matcher.weights.config.skip_sky if args.skip_sky is None else args.skip_sky
    return matcher


def add_import_option(parser: argparse._ActionsContainer) -> None:
    text = "a module of yours that holds a class which the weights or the config name"
    parser.add_argument("--import", dest="imports", action="append", default=[], metavar="MODULE", help=text)


def add_rgbd_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("RGB-D frames")
    text = "stored depth values in one unit of the poses (default: 1000, millimetres and metres)"
    group.add_argument("--depth-scale", type=float, default=1000.0, metavar="N", help=text)
    directions = "camera-to-world", "world-to-camera"
    group.add_argument("--pose-direction", choices=directions, default=directions[0], help="(default: %(default)s)")
    group.add_argument("--axes", choices=["opencv", "opengl"], default="opencv", help="the cameras' (default: opencv)")
    text = "ray converts distances from the camera's centre (default: axis)"
    group.add_argument("--depth-along", choices=["axis", "ray"], default="axis", help=text)


def rgbd_convention(args: argparse.Namespace) -> "Convention":
    from eloftr_jax.data.conventions import Convention

    require("", {"--depth-scale must be positive": 0 < args.depth_scale < float("inf")})
    return Convention(args.depth_scale, args.pose_direction, args.axes, args.depth_along)


def add_masks_option(parser: argparse.ArgumentParser) -> None:
    text = "NAME.png for each photo NAME, as for COLMAP; black is left out"
    parser.add_argument("--masks", type=Path, metavar="DIR", help=text)


def add_overwrite_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace outputs that this job did not write")


def add_check_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--no-check", action="store_true", help="trust the poses, cameras and depth, whatever the photos say"
    )


def add_host_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("several hosts")
    group.add_argument("--distributed", action="store_true", help="find the other hosts of a TPU pod or SLURM job")
    group.add_argument("--coordinator", metavar="ADDRESS:PORT", help="or name the first host yourself")
    group.add_argument("--hosts", type=int, metavar="N", help="with --coordinator: how many there are")
    group.add_argument("--host", type=int, metavar="I", help="with --coordinator: this one's number, from 0")


def has_hosts(args: argparse.Namespace) -> bool:
    return any(getattr(args, name, None) for name in ("distributed", "coordinator", "hosts"))


def join_hosts(args: argparse.Namespace) -> None:
    if has_hosts(args):
        from eloftr_jax.runtime import hosts

        hosts.join(args.coordinator, args.hosts, args.host)


def choice(text: str) -> tuple[int, int]:
    """An argparse type: a number for both images, or one for each."""
    if not re.fullmatch(r"\d+(,\d+)?", text):
        raise argparse.ArgumentTypeError(f"expected a number from 0, or two such as 3,0, not {text}")
    return int(text.split(",")[0]), int(text.split(",")[-1])


def size(text: str) -> tuple[int, int]:
    """An argparse type: WxH in multiples of 32."""
    found = re.fullmatch(r"([1-9]\d*)[xX]([1-9]\d*)", text)
    if not found or int(found[1]) % 32 or int(found[2]) % 32:
        raise argparse.ArgumentTypeError(f"expected WIDTHxHEIGHT in multiples of 32, such as 640x480, not {text}")
    return int(found[1]), int(found[2])
