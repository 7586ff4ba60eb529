"""Where training pairs come from, and how hard the synthetic ones are."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from eloftr_jax.errors import require
from eloftr_jax.model.config import SIZE_STEP


@dataclass(frozen=True)
class SyntheticConfig:
    """Pairs made from single photos. The limits are rare extremes."""

    # The shares of rendered 3D scenes and of unrelated photos. The rest are homographies.
    rendered: float = 0.0
    unrelated: float = 0.0
    # Degrees about the optical axis, degrees out of the plane, and the ratio of scales.
    rotation: float = 45.0
    tilt: float = 55.0
    zoom: float = 2.0
    # The share of draws that span these whole ranges. The others stay within 25% or 60% of them.
    hard: float = 0.35
    # The strength of changes in light, blur, noise and compression. 0 turns them off.
    photometric: float = 1.0
    # The share of pairs with one view at night, in another season or band, or partly hidden.
    appearance: float = 0.0
    # The share of rendered rooms whose surfaces are nearly bare.
    bare: float = 0.0
    # The share of homographies that are hardly more than a shift, with little noise or none, as in video and stereo.
    still: float = 0.0
    # Keep the photos' colours. A run sets this from `model.channels`.
    colour: bool = False

    def __post_init__(self) -> None:
        rules = {
            "rendered and unrelated are shares that add up to 1 at most": min(self.rendered, self.unrelated) >= 0
            and self.rendered + self.unrelated <= 1,
            "tilt must be in [0, 75]": 0 <= self.tilt <= 75,
            "zoom must be at least 1": self.zoom >= 1,
            "hard, appearance, bare and still must be in [0, 1]": all(
                0 <= x <= 1 for x in (self.hard, self.appearance, self.bare, self.still)
            ),
            "photometric must be in [0, 2]": 0 <= self.photometric <= 2,
        }
        require("data.synthetic", rules)

    def other_pair(self, photo: Any, other: Callable[[], Any], size: tuple[int, int], rng: Any) -> Any:
        """A project's config overrides this to draw pairs of its own kinds. None leaves the draw to the usual ones."""
        return None


@dataclass(frozen=True)
class MixedSet:
    path: str
    weight: float = 1.0


@dataclass(frozen=True)
class DataConfig:
    """Where a run's pairs come from."""

    # What `eloftr prepare` wrote, any TFDS image set in ArrayRecord form, a folder of photos, or
    # "samples" for the photos that come with scikit-image.
    path: str = "samples"
    # (width, height). Photos with depth are fitted inside it and padded.
    size: tuple[int, int] = (832, 832)
    # An epoch draws this many pairs from each scene, or from each photo.
    pairs_per_scene: int = 100
    # Indexed pairs need more overlap than this.
    min_overlap: float = 0.0
    synthetic: SyntheticConfig = SyntheticConfig()
    # Loading threads on each host.
    threads: int = 8
    # More sets, as [{path: ..., weight: ...}]. Pairs are drawn from these and from `path` in proportion to the weights.
    mix: tuple[MixedSet, ...] = ()
    weight: float = 1.0
    # The share of real pairs that are also turned, zoomed, squeezed and relit, within the limits of `synthetic`.
    augment: float = 0.0

    def __post_init__(self) -> None:
        rules = {
            "size must be positive multiples of 32": valid_size(self.size),
            "pairs_per_scene and threads must be positive": min(self.pairs_per_scene, self.threads) > 0,
            "weights must be positive": min([self.weight, *(extra.weight for extra in self.mix)]) > 0,
            "mix names a set twice": len({self.path, *(extra.path for extra in self.mix)}) > len(self.mix),
            "augment must be in [0, 1]": 0 <= self.augment <= 1,
        }
        require("data", rules)


def valid_size(size: tuple[int, int]) -> bool:
    return all(side > 0 and side % SIZE_STEP == 0 for side in size)
