"""LoFTR's, kornia's and MINIMA's state dicts."""

import re
from pathlib import Path

import numpy as np

from eloftr_jax.errors import InputError
from eloftr_jax.toolkit import NetworkConfig, Tensors, Weights, check_tensors, network_in, tensor_shapes, unflatten

# Each preset's released files, in lower case and without - _ and spaces; and whether it needs the old frequencies.
PRESETS = {
    "loftr-outdoor": (r"(loftr)?outdoor(ds)?", True),
    "loftr-indoor": (r"(loftr)?indoor(ds)?", True),
    "loftr-indoor-new": (r"(loftr)?indoor(ds)?new", False),
    "loftr-minima": (r"minimaloftr", False),
}
_ROOTS = "backbone.", "pos_encoding.", "loftr_coarse.", "coarse_matching.", "fine_preprocess.", "loftr_fine."
# Applied in turn to our names.
_RENAMES = [
    (r"^\w+/", ""),
    (r"stem/conv_norm", "bn1"),
    (r"stem/conv", "conv1"),
    (r"stage(\d)_block(\d+)", r"layer\1/\2"),
    *(
        (rf"{ours}/conv_norm", theirs)
        for ours, theirs in (("first", "bn1"), ("second", "bn2"), ("shortcut", "downsample/1"))
    ),
    *(
        (rf"{ours}/conv", theirs)
        for ours, theirs in (("first", "conv1"), ("second", "conv2"), ("shortcut", "downsample/0"))
    ),
    (r"backbone/coarse", "backbone/layer3_outconv"),
    (r"quarter/", "layer2_outconv/"),
    (r"half/", "layer1_outconv/"),
    (r"/lateral", ""),
    (r"/mix/conv_norm", "2/1"),
    (r"/mix/conv", "2/0"),
    (r"/output/", "2/3/"),
    (
        r"refiner/(down|merge)(/matrix)?/",
        lambda m: f"fine_preprocess/{'down_proj' if m[1] == 'down' else 'merge_feat'}/",
    ),
    (r"^head/refiner", "loftr_fine"),
    (r"^head/", ""),
    (r"^transformer", "loftr_coarse"),
    (r"(self|cross)(\d+)", lambda m: f"layers/{2 * int(m[2]) + (m[1] == 'cross')}"),
    (r"/(q|k|v)(uery|ey|alue)/", r"/\1_proj/"),
    *zip(("expand", "contract", "message_norm", "output_norm"), ("mlp/0", "mlp/2", "norm1", "norm2"), strict=True),
    (r"(kernel|scale)$", "weight"),
    (r"(mean|var)$", r"running_\1"),
    ("/", "."),
]


def config(
    old_frequencies: bool = False, widths: tuple[int, ...] = (128, 196, 256), layers: int = 4, heads: int = 8
) -> NetworkConfig:
    """LoFTR's, as it was released unless you shrink it."""
    home = "eloftr_jax.projects.loftr"
    return NetworkConfig(
        widths=(widths[0], *widths),
        blocks=(1, 2, 2, 2),
        layers=layers,
        heads=heads,
        backbone=f"{home}:Backbone",
        transformer={"class": f"{home}:Transformer", "old_frequencies": old_frequencies},
        fine=f"{home}:Fine",
        head=f"{home}:Head",
    )


def torch_name(name: str) -> str:
    for pattern, replacement in _RENAMES:
        name = re.sub(pattern, replacement, name)  # type: ignore[call-overload]
    return name


def read(tensors: Tensors, path: Path, preset: str | None) -> Weights | None:
    """None if they are not LoFTR's."""
    if not any(re.search(r"(^|\.)(backbone\.layer3_outconv|fine_preprocess\.down_proj)", name) for name in tensors):
        return None
    if any(name.endswith("bin_score") for name in tensors):
        raise InputError(
            f"{path}: a LoFTR checkpoint with Sinkhorn matching, which we lack; use a dual-softmax one (_ds)"
        )
    tensors = network_in(tensors, _ROOTS, str(path))
    tensors = {name: x for name, x in tensors.items() if not name.endswith(("num_batches_tracked", "pos_encoding.pe"))}
    bare = re.sub(r"[-_ ]|\(\d+\)", "", path.stem.lower())
    preset = preset or next((name for name, (pattern, _) in PRESETS.items() if re.fullmatch(pattern, bare)), None)
    if preset not in PRESETS:
        raise InputError(
            f"{path}: a checkpoint of the original LoFTR, whose tensors do not say which positions they need. "
            f"Pass --preset (in Python, preset=) with the model that it is or comes from: {', '.join(PRESETS)}"
        )
    usual = zip((1, 2, 3), config().widths[1:], strict=True)
    widths = tuple(len(tensors.get(f"backbone.layer{i}.0.conv1.weight", range(width))) for i, width in usual)
    layers = sum(bool(re.fullmatch(r"loftr_coarse.layers.\d+.merge.weight", name)) for name in tensors) // 2
    model = config(PRESETS[preset][1], widths, layers or 4)
    shapes = tensor_shapes(model)
    check_tensors(tensors, {torch_name(name): torch_shape(name, shape) for name, shape in shapes.items()}, str(path))
    found = ((name, tensors[torch_name(name)]) for name in shapes)
    turned = {name: x.transpose(2, 3, 1, 0) if x.ndim == 4 else x.T for name, x in found}
    return unflatten(model, {name: np.ascontiguousarray(x).reshape(shapes[name]) for name, x in turned.items()})


def torch_shape(name: str, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The backbone's matrices are 1x1 convolutions there."""
    if len(shape) == 4:
        return shape[3], shape[2], shape[0], shape[1]
    return shape[::-1] + (1, 1) * (len(shape) == 2 and "/backbone/" in name)
