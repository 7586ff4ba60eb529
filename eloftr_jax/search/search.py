"""Finds what one pass misses: probes guess a homography, and the views are matched again with it taken out.

A pair's search is a generator that yields jobs and is sent their matches, so many pairs share the engine's batches.
"""

import itertools
from collections.abc import Generator, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from eloftr_jax.heads.align.head import align_head
from eloftr_jax.heads.dense.head import dense_head
from eloftr_jax.heads.seam import Head
from eloftr_jax.inference.engine import Engine, Job, is_blank
from eloftr_jax.inference.features import FeatureCache, fingerprint
from eloftr_jax.inference.fitting import Fitted
from eloftr_jax.matches import Matches, no_matches
from eloftr_jax.ops.geometry import Matrix3, transform
from eloftr_jax.ops.padding import CELL
from eloftr_jax.search import probes, verdict
from eloftr_jax.search.passes import PLANE, Pass, extended
from eloftr_jax.search.rectifying import Rectifier
from eloftr_jax.search.warping import fit_plane_or_mirror

T = TypeVar("T")
Steps = Generator[list[Job[None]], list[Matches], T]
# A pair, and the matches of its first pass. None stands for one that could not be read.
Started = tuple[tuple[Fitted, Fitted] | None, Matches]

# A pass is enough if its matches fill this share of the cells, and its views differ by less than this in scale and
# shape. Fewer matches may be a part that only looks alike, such as a window and its mirror image.
_EASY, _EASY_DISTORTION = 0.35, 1.45
# A guess this strong ends the probing, and one below the other is not worth a pass.
_CLEAR, _FAINT = 5.0, 1.1
_CACHE_BYTES = 2**30


def searched(
    engine: Engine, items: Iterable[tuple[T, Started]], known: FeatureCache, judged: bool = True
) -> Iterator[tuple[T, Matches]]:
    """The final matches of each pair, in order and in the fitted pixels. `known` may hold the images' features."""
    stream = iter(items)
    while group := list(itertools.islice(stream, engine.capacity)):
        results = [first for _, (_, first) in group]
        running = {i: _Search(engine, pair).run(first, judged) for i, (_, (pair, first)) in enumerate(group) if pair}
        answers: dict[int, Any] = dict.fromkeys(running)
        cache = known.about((x.pixels for _, (pair, _) in group for x in pair or ()), _CACHE_BYTES)
        while answers:
            jobs: list[Any] = []
            for i, answer in answers.items():
                try:
                    jobs += [job._replace(tag=i) for job in running[i].send(answer)]  # type: ignore[arg-type]
                except StopIteration as end:
                    results[i] = end.value
            answers = {}
            for i, found in engine.match(jobs, cache):
                answers.setdefault(i, []).append(found)
        yield from zip((tag for tag, _ in group), results, strict=True)


class _Search:
    def __init__(self, engine: Engine, pair: tuple[Fitted, Fitted]) -> None:
        config = engine.weights.config
        self._polishes = engine.head is align_head and bool(config.polish) and config.has_consensus(engine.variant)
        self._look_at(*pair)

    def _look_at(self, fitted0: Fitted, fitted1: Fitted) -> None:
        self._fitted, self._images = (fitted0, fitted1), (fitted0.pixels, fitted1.pixels)
        self._views = Rectifier(fitted0, fitted1)

    def run(self, first: Matches, judged: bool) -> Steps[Matches]:
        best = self._pass(first)
        if any(map(is_blank, self._images)) or (self._is_easy(best) and verdict.related(best.found, *self._images)):
            return best.found
        # From here on masked pixels are gone, and the images are in an order of their own, so neither has a say.
        given, blanked = self._images, [fitted.blanked() for fitted in self._fitted]
        swapped = fingerprint(blanked[0].pixels) > fingerprint(blanked[1].pixels)
        if any(old is not new.pixels for old, new in zip(given, blanked, strict=True)):
            first = (yield [Job((blanked[0].pixels, blanked[1].pixels), None)])[0]
        back = (yield [Job((blanked[1].pixels, blanked[0].pixels), None)])[0]
        self._look_at(*blanked[:: -1 if swapped else 1])
        both = map(self._pass, (back, first.swapped()) if swapped else (first, back.swapped()))
        lesser, best = sorted(both, key=lambda one: one.support)
        found = yield from self._improved(lesser if lesser.overrules(best) else best)
        if judged and len(found) and not verdict.related(found, *self._images):
            return no_matches(
                f"the {len(found)} that were found do not agree on one scene, so the images seem unrelated"
            )
        return found.swapped() if swapped else found

    def _improved(self, best: Pass) -> Steps[Matches]:
        guesses = yield from self._guesses(best)
        for H in guesses:
            for _ in range(2):
                again = yield from self._through(H)
                if again.support > 0.8 * best.support and not best.overrules(again):
                    best = again
                if best.H_0to1 is None or best.support < PLANE or not _differs(H, best):
                    break
                H = best.H_0to1
        return (yield from self._polished(best, guesses[-1])) if guesses and self._polishes else best.found

    def _guesses(self, first: Pass) -> Steps[list[Matrix3]]:
        """The strongest. If a mirrored and a plain one are both clear, only their passes can tell, so both."""
        guesses = [] if first.H_0to1 is None else [probes.Guess(first.H_0to1, first.support / 20)]
        for batch in probes.rounds(*self._fitted):
            for probe, found in zip(batch, (yield [probe.job() for probe in batch]), strict=True):
                guesses += probe.guesses(found[self._allowed(probe.in_images(found))])
            if any(guess.strength > _CLEAR for guess in guesses):
                break
        guesses.sort(key=lambda guess: guess.strength)
        clear = {np.linalg.det(H) > 0: H for H, strength in guesses if strength > _CLEAR}
        return [clear[plain] for plain in sorted(clear)] or [H for H, strength in guesses[-1:] if strength > _FAINT]

    def _polished(self, best: Pass, guess: Matrix3) -> Steps[Matches]:
        """Last passes, with the learned stages. On a plane they only fill the gaps that alignment has left."""
        found = best.found
        if best.H_0to1 is None or best.support < PLANE:
            return extended(found, (yield from self._through(guess, None, dense_head)).found, CELL / 4)
        flat = fit_plane_or_mirror(found, CELL / 4)[1].mean() >= 0.9
        if flat and self._filled(found) >= _EASY / 2:
            return found
        more = [(yield from self._through(best.H_0to1, found, dense_head))]
        # Neighbours in one pass share their errors, so a pose gains from other passes' matches between them.
        if not flat and np.diag(best.linear).min() > 0:
            more.append(self._pass((yield [Job(self._images, None, head=dense_head)])[0]))
        for other in more:
            found = found if best.overrules(other) else extended(found, other.found, CELL * (0.75 if flat else 0.25))
        return found

    def _through(self, H_0to1: Matrix3, around: Matches | None = None, head: Head | None = None) -> Steps[Pass]:
        job, undo = self._views.through(H_0to1, around, head)
        return self._pass(undo((yield [job])[0]))

    def _pass(self, found: Matches) -> Pass:
        return Pass(found[self._allowed(found)], self._images)

    def _allowed(self, found: Matches) -> np.ndarray:
        fitted0, fitted1 = self._fitted
        found = found.moved(fitted0.to_input, fitted1.to_input)
        return fitted0.allows(found.keypoints0) & fitted1.allows(found.keypoints1)

    def _is_easy(self, first: Pass) -> bool:
        if first.H_0to1 is None or np.linalg.det(first.linear) < 0:
            return False
        scales = np.linalg.svd(first.linear, compute_uv=False)
        return (
            self._filled(first.found) > _EASY
            and max(scales[0], 1 / scales[1], scales[0] / scales[1]) < _EASY_DISTORTION
        )

    def _filled(self, found: Matches) -> float:
        """The share of image 0's unmasked cells that have a match."""
        image, mask = self._images[0], self._fitted[0].mask
        return len(found) * CELL**2 / max(image.size * (1 if mask is None else np.mean(mask[::CELL, ::CELL])), 1)


def _differs(H: Matrix3, result: Pass) -> bool:
    """Whether matching through the plane that a pass found would see much that matching through `H` did not."""
    found = result.found[result.on_plane]
    return bool(np.percentile(np.abs(transform(H, found.keypoints0) - found.keypoints1), 95) > CELL)
