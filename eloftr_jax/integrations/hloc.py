"""A dense matcher for hloc: `match_dense.main(eloftr_jax.integrations.hloc.conf(weights), ...)`."""

from pathlib import Path
from typing import Any


def conf(weights: Any = None, max_size: int = 1024, cell_size: int = 8, **options: Any) -> dict[str, Any]:
    """hloc's settings for LoFTR on Aachen, with our matcher. `options` are `Matcher`'s.

    Points are merged into one keypoint for each `cell_size` pixels.
    """
    from hloc import matchers

    # hloc looks for a matcher's module in this list alone.
    if (folder := str(Path(__file__).with_name("hloc_matchers"))) not in matchers.__path__:
        matchers.__path__.append(folder)
    return {
        "output": "matches-eloftr",
        "model": {"name": "eloftr", "weights": weights, "options": options},
        "preprocessing": {"grayscale": False, "resize_max": max_size, "dfactor": 8},
        "max_error": 2,
        "cell_size": cell_size,
    }
