"""A network's variables, with what they are."""

from typing import Any, Generic, TypeVar

from flax import struct

from eloftr_jax.model.config import NetworkConfig

Config = TypeVar("Config", bound=NetworkConfig)


@struct.dataclass
class Weights(Generic[Config]):
    """A network: Flax's variables ("params", and "batch_stats" unless fused) with their config."""

    config: Config = struct.field(pytree_node=False)
    variables: dict[str, Any]
