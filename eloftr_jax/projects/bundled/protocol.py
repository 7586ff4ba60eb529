"""An evaluation's protocol, with a key for search."""

from dataclasses import dataclass

from eloftr_jax.toolkit import MatchingConfig as CoreMatching
from eloftr_jax.toolkit import Protocol as CoreProtocol


@dataclass(frozen=True)
class MatchingConfig(CoreMatching):
    # If unset, the paper's protocols take a single pass, and others ask the weights.
    search: bool | None = None


@dataclass(frozen=True)
class Protocol(CoreProtocol):
    matching: MatchingConfig = MatchingConfig()

    @property
    def search(self) -> bool | None:
        return False if self.matching.search is None and self.paper.pairs else self.matching.search
