"""Changes a network's shape and keeps what it has learned, for training to go on from there.

python -m train.grow IN OUT --blocks 1 1 3 8 --layers 3     deepens a fused network, which computes nearly the same
python -m train.grow IN OUT --no-fine-context               cuts the transformer's map out of the fine fusion
python -m train.grow IN OUT --consensus 1 3 5 3 2 1         adds an untrained consensus stage with these spacings
python -m train.grow IN OUT --exchanges 3 6 --again 3       repeats its last three rounds, and adds untrained exchanges
python -m train.grow IN OUT --polish 2                      adds an untrained polish stage of two rounds
"""

import argparse
import dataclasses
import re

import jax
import numpy as np

from eloftr_jax.errors import require
from eloftr_jax.loading import load_weights
from eloftr_jax.model.calls import init
from eloftr_jax.model.weights import Weights
from eloftr_jax.weights.layout import flatten, unflatten
from eloftr_jax.weights.native import save_weights

# New attention layers start all but silent. At zero, nothing inside them would get a gradient.
_GAIN = 0.1


def grow(weights: Weights, blocks: tuple[int, ...], layers: int) -> Weights:
    """New blocks copy their input, which a ReLU has left positive. They go between the old ones; new layers go last."""
    old = weights.config
    deeper = layers >= old.layers and all(new >= count for new, count in zip(blocks, old.blocks, strict=True))
    require("", {"only a fused network can grow": old.fused, "a network cannot lose blocks or layers": deeper})
    config = dataclasses.replace(old, blocks=blocks, layers=layers, initial_layer_gain=_GAIN)
    tensors = flatten(init(jax.random.key(0), config))
    for name, x in tensors.items():
        if re.search(r"block\d+/conv/kernel", name):
            tensors[name] = np.pad(np.eye(*x.shape[2:], dtype=x.dtype)[None, None], ((1, 1), (1, 1), (0, 0), (0, 0)))

    def spread(found: re.Match[str]) -> str:
        stage, index = map(int, found.groups())
        return f"stage{stage}_block{round(index * (blocks[stage] - 1) / max(old.blocks[stage] - 1, 1))}"

    kept = {re.sub(r"stage(\d)_block(\d+)", spread, name): x for name, x in flatten(weights).items()}
    return unflatten(config, tensors | kept)


def without_fine_context(weights: Weights) -> Weights:
    """Coarse matching stays as it is. Refinement has to be trained again."""
    kept = {name: x for name, x in flatten(weights).items() if not name.startswith("params/fine/coarse/")}
    return unflatten(dataclasses.replace(weights.config, fine_context=False), kept)


def with_consensus(weights: Weights, spacings: tuple[int, ...]) -> Weights:
    require("", {"the network has a consensus stage already": not weights.config.consensus})
    config = dataclasses.replace(weights.config, consensus=spacings)
    return unflatten(config, flatten(init(jax.random.key(0), config)) | flatten(weights))


def with_polish(weights: Weights, rounds: int) -> Weights:
    require("", {"the network has a polish stage already": not weights.config.polish})
    config = dataclasses.replace(weights.config, polish=rounds)
    return unflatten(config, flatten(init(jax.random.key(0), config)) | flatten(weights))


def with_exchanges(weights: Weights, exchanges: tuple[int, ...], again: int = 0) -> Weights:
    """Each fit's confidence starts as its match's. Copies of the last `again` rounds follow the old ones."""
    old, count = weights.config, len(weights.config.consensus)
    require(
        "",
        {
            "the network needs a consensus stage without exchanges": count > 0 and not old.exchanges,
            "consensus has fewer rounds than are to be repeated": 0 <= again <= count,
        },
    )
    config = dataclasses.replace(old, consensus=old.consensus + old.consensus[count - again :], exchanges=exchanges)
    kept = {name: x[..., [0, 1, 1]] if "/verdict/" in name else x for name, x in flatten(weights).items()}
    for index in range(count - again, count):
        source, copy = (f"consensus/round{i}/" for i in (index, index + again))
        kept |= {name.replace(source, copy): x for name, x in kept.items() if source in name}
    return unflatten(config, flatten(init(jax.random.key(0), config)) | kept)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("input")
    parser.add_argument("output")
    parser.add_argument("--blocks", type=int, nargs=4)
    parser.add_argument("--layers", type=int)
    parser.add_argument("--no-fine-context", action="store_true")
    parser.add_argument("--consensus", type=int, nargs="+")
    parser.add_argument("--exchanges", type=int, nargs="+")
    parser.add_argument("--again", type=int, default=0)
    parser.add_argument("--polish", type=int)
    args = parser.parse_args()
    weights = load_weights(args.input)
    if args.blocks or args.layers:
        weights = grow(weights, tuple(args.blocks or weights.config.blocks), args.layers or weights.config.layers)
    if args.consensus:
        weights = with_consensus(weights, tuple(args.consensus))
    if args.exchanges:
        weights = with_exchanges(weights, tuple(args.exchanges), args.again)
    if args.polish:
        weights = with_polish(weights, args.polish)
    save_weights(without_fine_context(weights) if args.no_fine_context else weights, args.output)


if __name__ == "__main__":
    main()
