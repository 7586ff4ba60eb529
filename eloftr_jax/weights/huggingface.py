"""To and from the folders of transformers' `EfficientLoFTRForKeypointMatching`."""

import dataclasses
import json
import re
from pathlib import Path
from typing import Any

import safetensors.numpy

from eloftr_jax.errors import InputError
from eloftr_jax.io.files import PathLike, atomic, read_text
from eloftr_jax.io.settings import from_dict, to_dict
from eloftr_jax.model.config import NetworkConfig
from eloftr_jax.model.weights import Weights
from eloftr_jax.weights.layout import Tensors
from eloftr_jax.weights.reference import check_expressible, from_torch_tensors, network_in, to_torch_tensors

WEIGHT_FILES = ("model.safetensors", "pytorch_model.bin")
_ROOTS = ("efficientloftr.backbone.", "efficientloftr.local_feature_transformer.", "refinement_layer.")

# Our config's fields, and theirs.
_FIELDS = {
    "widths": "out_features",
    "blocks": "stage_num_blocks",
    "layers": "num_attention_layers",
    "heads": "num_attention_heads",
    "temperature": "coarse_matching_temperature",
    "threshold": "coarse_matching_threshold",
    "border": "coarse_matching_border_removal",
    "subpixel_channels": "fine_matching_slice_dim",
    "subpixel_temperature": "fine_matching_regress_temperature",
}
# Settings of theirs that change the network without changing a tensor's shape.
_FIXED = {
    "stage_stride": [2, 1, 2, 2],
    "activation_function": "relu",
    "mlp_activation_function": "leaky_relu",
    "fine_kernel_size": 8,
    "batch_norm_eps": 1e-5,
    **dict.fromkeys(("q_aggregation_stride", "kv_aggregation_stride", "kv_aggregation_kernel_size"), 4),
}
_PREPROCESSOR = {
    "image_processor_type": "EfficientLoFTRImageProcessor",
    "size": {"height": 480, "width": 640},
    "resample": 2,
    "rescale_factor": 1 / 255,
    **dict.fromkeys(("do_resize", "do_rescale", "do_grayscale"), True),
}
# Applied in turn to the authors' names.
_RENAMES: list[tuple[str, Any]] = [
    (r"^backbone\.layer0\.(?=rbr)", "backbone.layer0.0."),
    (r"^backbone\.layer(\d)\.", r"efficientloftr.backbone.stages.\1.blocks."),
    (r"rbr_dense", "conv1"),
    (r"rbr_1x1", "conv2"),
    (r"rbr_identity", "identity"),
    (r"\.bn\.", ".norm."),
    (r"\.aggregate\.", ".aggregation.q_aggregation."),
    (r"\.norm1\.", ".aggregation.norm."),
    (r"\.merge\.", ".o_proj."),
    (r"\.(\w_proj)\.", r".attention.\1."),
    (r"\.mlp\.0\.", ".mlp.fc1."),
    (r"\.mlp\.2\.", ".mlp.fc2."),
    (r"\.norm2\.", ".mlp.layer_norm."),
    (
        r"^loftr_coarse\.layers\.(\d+)",
        lambda m: f"loftr_coarse.layers.{int(m[1]) // 2}.{('self', 'cross')[int(m[1]) % 2]}_attention",
    ),
    (r"^loftr_coarse", "efficientloftr.local_feature_transformer"),
    (r"^fine_preprocess\.layer3_outconv", "refinement_layer.out_conv"),
    (r"_outconv\.", "_outconv.out_conv1."),
    (r"_outconv2\.0", "_outconv.out_conv2"),
    (r"_outconv2\.1", "_outconv.batch_norm"),
    (r"_outconv2\.3", "_outconv.out_conv3"),
    (r"^fine_preprocess\.layer(\d)_outconv", lambda m: f"refinement_layer.out_conv_layers.{2 - int(m[1])}"),
]


def is_huggingface(tensors: Tensors) -> bool:
    return any(root in name.replace("_orig_mod.", "") for name in tensors for root in _ROOTS)


def from_huggingface(tensors: Tensors, path: Path) -> Weights:
    """`path` is the tensors' file. A config.json beside it gives sizes and thresholds."""
    config = _read_config(path.with_name("config.json")) if path.with_name("config.json").exists() else NetworkConfig()
    return from_torch_tensors(network_in(tensors, _ROOTS, str(path)), config, str(path), _rename)


def write_huggingface(weights: Weights, folder: PathLike, source: str) -> None:
    config = weights.config
    check_expressible(config, (), "transformers", source)
    if config.fine_widths != config.widths[:0:-1]:
        raise InputError(f"{source}: transformers needs model.fine_widths to be {config.widths[:0:-1]}")
    settings = {theirs: to_dict(config)[ours] for ours, theirs in _FIELDS.items()}
    settings |= {"model_type": "efficientloftr", "architectures": ["EfficientLoFTRForKeypointMatching"]}
    # Their rotary width is a multiple of one head's; ours spans all heads.
    settings |= {"hidden_size": config.widths[-1], "partial_rotary_factor": config.heads / 2}
    tensors = {_rename(name): x for name, x in to_torch_tensors(weights).items()}
    with atomic(folder) as scratch:
        scratch.mkdir()
        (scratch / "config.json").write_text(json.dumps(settings, indent=2))
        (scratch / "preprocessor_config.json").write_text(json.dumps(_PREPROCESSOR, indent=2))
        (scratch / WEIGHT_FILES[0]).write_bytes(safetensors.numpy.save(tensors, {"format": "pt"}))


def download(repository: str) -> Path:
    """The local copy of a hub repository."""
    try:
        import huggingface_hub
    except ImportError:
        raise InputError(f"{repository}: no such file; if it is a hub id, `pip install huggingface_hub`") from None
    try:
        return Path(huggingface_hub.snapshot_download(repository, allow_patterns=["config.json", "*.safetensors"]))
    except Exception as error:  # The client's errors share no base class.
        cause = str(error).strip().partition("\n")[0]
        raise InputError(f"{repository}: no such file, and the Hugging Face hub gave nothing: {cause}") from None


def _rename(name: str) -> str:
    for pattern, replacement in _RENAMES:
        name = re.sub(pattern, replacement, name)
    return name


def _read_config(path: Path) -> NetworkConfig:
    try:
        settings = dict(json.loads(read_text(path)))
    except (json.JSONDecodeError, TypeError) as error:
        raise InputError(f"{path}: not a JSON object ({error})") from None
    for name, value in _FIXED.items():
        if settings.get(name) not in (None, value):
            raise InputError(f"{path}: {name} is {settings[name]}, but only {value} is supported")
    values = {ours: settings[theirs] for ours, theirs in _FIELDS.items() if settings.get(theirs) is not None}
    if settings.get("coarse_matching_skip_softmax") and "threshold" in values:
        values["opt_threshold"] = values.pop("threshold")
    config = from_dict(NetworkConfig, values, str(path))
    _check_rope(settings, config, path)
    return dataclasses.replace(config, fine_widths=config.widths[:0:-1])


def _check_rope(settings: dict[str, Any], config: NetworkConfig, path: Path) -> None:
    """Releases of transformers keep these at the top, under rope_scaling, or under rope_parameters."""
    ours = {
        "rope_type": "default",
        "type": "default",
        "rope_theta": 10000,
        "partial_rotary_factor": config.heads / 2,
        "dim": 2,
    }
    groups = [settings.get(name) or {} for name in ("rope_scaling", "rope_parameters")]
    if not all(isinstance(group, dict) for group in groups):
        raise InputError(f"{path}: rope_scaling and rope_parameters must be JSON objects")
    for group in ({name: settings.get(name) for name in ("rope_type", "rope_theta", "partial_rotary_factor")}, *groups):
        for name, value in group.items():
            if value not in (None, ours.get(name)) and (name, value) != ("rope_type", "2d"):
                raise InputError(f"{path}: the RoPE setting {name} is {value}, which is not implemented")
