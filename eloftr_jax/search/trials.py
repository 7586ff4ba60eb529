"""Tries out the probes' rough leads by small polished passes, which noise, blur and parallax trouble less."""

from collections.abc import Sequence

from eloftr_jax.heads.dense.head import dense_head
from eloftr_jax.inference.engine import Engine
from eloftr_jax.io.images import Grey
from eloftr_jax.matches import Matches
from eloftr_jax.ops.geometry import Matrix3
from eloftr_jax.ops.padding import CELL
from eloftr_jax.search import doubt
from eloftr_jax.search.passes import Pass, distinct
from eloftr_jax.search.probes import Lead, side_for
from eloftr_jax.search.rectifying import Rectifier, shared_cells

# This many leads get a trial at most, since unrelated pairs pay for them too, and none below this strength.
_MOST, _FAINT = 2, 1.0
# A trial with the first count of matches is repeated through their plane. One with the second can end the doubt.
_PROMISING, _SURE = 10, 30
# A share of the cells.
_ENOUGH_SEEN = 0.05


def saw_enough(aligned: Matches, image: Grey) -> bool:
    """If so many matches do not convince, sight is not what they lack, and no trial may overrule them."""
    return len(aligned) >= _ENOUGH_SEEN * image.size / CELL**2


def try_leads(
    engine: Engine, views: Rectifier, images: tuple[Grey, Grey], leads: Sequence[Lead], first: Matches
) -> Pass | None:
    """The first trial that shows one scene. `first` is what the images gave as they are."""
    if not polishes(engine) or saw_enough(first, images[0]):
        return None
    # A square whatever the images' shapes, so that all trials share a program.
    side = side_for(*images)

    def through(H_0to1: Matrix3) -> Pass:
        return Pass(distinct(views.match(engine, H_0to1, size=(side, side), head=dense_head)), images)

    for H, strength in sorted(leads, key=lambda lead: -lead.strength)[:_MOST]:
        if strength < _FAINT or doubt.is_pattern(shared_cells(H, *images), H, images):
            break
        trial, needed = through(H), max(_SURE, len(first))
        if trial.H_0to1 is not None and _PROMISING <= len(trial.found) < 2 * needed:
            trial = max(trial, through(trial.H_0to1), key=lambda p: len(p.found))
        if len(trial.found) >= needed and trial.confirms:
            return trial
    return None


def polishes(engine: Engine) -> bool:
    return bool(engine.config.align and engine.config.polish and engine.config.has_consensus(engine.variant))
