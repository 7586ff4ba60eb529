"""Finds what one pass misses: probes guess a homography, and the views are matched again with it taken out.

A pair's search is a generator that yields jobs and is sent their matches, so many pairs share the engine's batches.
"""

import itertools
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from eloftr_jax.projects.bundled.dense.head import dense_head
from eloftr_jax.projects.bundled.search import probes, verdict
from eloftr_jax.projects.bundled.search.evidence import FEWEST, Views, local_maps
from eloftr_jax.projects.bundled.search.passes import Pass, extended
from eloftr_jax.projects.bundled.search.rectifying import Rectifier
from eloftr_jax.toolkit import (
    CELL,
    Engine,
    FeatureCache,
    Fitted,
    Head,
    Job,
    Matches,
    Matrix3,
    fingerprint,
    fit_plane_or_mirror,
    is_blank,
    no_matches,
    transform,
)

T = TypeVar("T")
Steps = Generator[list[Job[None]], list[Matches], T]
# A pair, and the matches of its first pass. None stands for one that could not be read.
Started = tuple[tuple[Fitted, Fitted] | None, Matches]

# A pass is enough if its matches fill this share of the cells, and its views differ by less than this in scale and
# shape. Fewer matches may be a part that only looks alike, such as a window and its mirror image.
_EASY, _EASY_DISTORTION = 0.35, 1.45
# A guess this strong ends the probing, and one below the other is not worth a pass.
_CLEAR, _FAINT = 5.0, 1.1
# Fewer matches than this can lie on one plane by chance.
_PLANE = 15
_CACHE_BYTES = 2**30


def searched(
    engine: Engine,
    items: Iterable[tuple[T, Started]],
    known: FeatureCache,
    judge: Callable[[Pass], bool] = verdict.related,
) -> Iterator[tuple[T, Matches]]:
    """The final matches of each pair, in order and in the fitted pixels. `known` may hold the images' features."""
    stream = iter(items)
    while group := list(itertools.islice(stream, engine.capacity)):
        results = [first for _, (_, first) in group]
        running = {i: _Search(engine, pair).run(first, judge) for i, (_, (pair, first)) in enumerate(group) if pair}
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
        config, own_head = engine.weights.config, engine.head is None
        self._polishes = own_head and config.align and bool(config.polish) and config.has_consensus(engine.variant)
        self._fitted, self._views = pair, Views(*pair)

    def run(self, found: Matches, judge: Callable[[Pass], bool]) -> Steps[Matches]:
        first = self._pass(found)
        if any(map(is_blank, self._views.greys)) or (self._is_easy(first) and judge(first)):
            return first.found
        # From here on masked pixels are gone, and the images are in an order of their own, so neither has a say.
        blanked = [fitted.blanked() for fitted in self._fitted]
        masked = any(old is not new for old, new in zip(self._fitted, blanked, strict=True))
        swapped = fingerprint(blanked[0].pixels) > fingerprint(blanked[1].pixels)
        self._fitted = a, b = blanked[swapped], blanked[not swapped]
        self._views, self._rectifier = Views(a, b), Rectifier(a, b)
        best = first = self._pass(found.swapped() if swapped else found)
        for back in (swapped, not swapped)[not masked :]:
            found = (yield [Job((b.pixels, a.pixels) if back else (a.pixels, b.pixels), None)])[0]
            best = best.after(self._pass(found.swapped() if back else found))
        best = yield from self._improved(best)
        if (answer := next(filter(judge, (best, first)), None)) is None:
            why = f"the {len(best.found)} that were found do not agree on one scene, so the images seem unrelated"
            return no_matches(why if len(best.found) else "")
        if len(found := answer.found) >= FEWEST and answer is not first:  # More passes have brought more strays.
            found = found[(smooth := local_maps(found, found)[1]) >= np.median(smooth) / 2]
        return found.swapped() if swapped else found

    def _improved(self, best: Pass) -> Steps[Pass]:
        guesses = yield from self._guesses(best)
        for H in guesses:
            for _ in range(2):
                best = best.after(new := (yield from self._through(H)))
                lead = best if np.linalg.det(H) > 0 else new
                if lead.H_0to1 is None or lead.on_plane.sum() < _PLANE or not _differs(H, lead):
                    break
                H = lead.H_0to1
        return (yield from self._polished(best, guesses[0])) if guesses and self._polishes else best

    def _guesses(self, first: Pass) -> Steps[list[Matrix3]]:
        """The strongest plain one, and then a mirrored one if that is clear."""
        guesses = [] if first.H_0to1 is None else [probes.Guess(first.H_0to1, first.on_plane.sum() / 20)]
        for batch in probes.rounds(*self._fitted):
            for probe, found in zip(batch, (yield [probe.job() for probe in batch]), strict=True):
                guesses += probe.guesses(found[self._allowed(probe.in_images(found))])
            best = {np.linalg.det(x.H_0to1) > 0: x for x in sorted(guesses, key=lambda guess: guess.strength)}
            if True in best and best[True].strength > _CLEAR:
                break
        return [best[x].H_0to1 for x in (True, False) if x in best and best[x].strength > (_FAINT if x else _CLEAR)]

    def _polished(self, best: Pass, guess: Matrix3) -> Steps[Pass]:
        """Last passes, with the learned stages. On a plane they only fill the gaps that alignment has left."""
        found = best.found
        if best.H_0to1 is None or best.on_plane.sum() < _PLANE:
            return best.after((yield from self._through(guess, None, dense_head)))
        flat = best.likeness > 0.95 or fit_plane_or_mirror(found, CELL / 4)[1].mean() >= 0.9
        if flat and self._filled(found) >= _EASY / 2:
            return best
        more = [(yield from self._through(best.H_0to1, found, dense_head))]
        # Neighbours in one pass share their errors, so a pose gains from other passes' matches between them.
        if not flat and np.diag(best.linear).min() > 0:
            more.append(
                self._pass((yield [Job((self._fitted[0].pixels, self._fitted[1].pixels), None, head=dense_head)])[0])
            )
        for other in filter(best.admits, more):
            found = extended(found, other.found, CELL * (0.75 if flat else 0.25))
        return Pass(found, self._views)

    def _through(self, H_0to1: Matrix3, around: Matches | None = None, head: Head | None = None) -> Steps[Pass]:
        job, undo = self._rectifier.through(H_0to1, around, head)
        return self._pass(undo((yield [job])[0]))

    def _pass(self, found: Matches) -> Pass:
        return Pass(found[self._allowed(found)], self._views)

    def _allowed(self, found: Matches) -> np.ndarray:
        fitted0, fitted1 = self._fitted
        found = found.moved(fitted0.to_input, fitted1.to_input)
        return fitted0.allows(found.keypoints0) & fitted1.allows(found.keypoints1)

    def _is_easy(self, first: Pass) -> bool:
        if first.H_0to1 is None or np.linalg.det(first.linear) < 0 or self._filled(first.found) <= _EASY:
            return False
        scales = np.linalg.svd(first.linear, compute_uv=False)
        return max(scales[0], 1 / scales[1], scales[0] / scales[1]) < _EASY_DISTORTION

    def _filled(self, found: Matches) -> float:
        """The share of unmasked cells that have a match, in the image that has fewer."""
        return len(found) * CELL**2 / max(min(float(x.sum()) for x in self._views.usable), 1)


def _differs(H: Matrix3, result: Pass) -> bool:
    """Whether matching through the plane that a pass found would see much that matching through `H` did not."""
    found = result.found[result.on_plane]
    return bool(np.percentile(np.abs(transform(H, found.keypoints0) - found.keypoints1), 95) > CELL)
