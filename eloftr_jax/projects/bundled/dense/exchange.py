"""Two steps between rounds of consensus, in which a cell's fit learns what its neighbours cannot tell it.

The second half of a batch is its first half in the other direction.
"""

from typing import TypeVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eloftr_jax.projects.bundled.dense.candidates import Candidates, scores_near
from eloftr_jax.projects.bundled.dense.inverse import invert
from eloftr_jax.projects.bundled.dense.local_fit import Field, Map, log_length
from eloftr_jax.toolkit import EXACT, Extent, padding

# A fit weighs its confidence to this power. Below the second number, what a cell is told counts as nothing.
_PICKY, _FAINT = 2, 1e-5

T = TypeVar("T")
State = Float[Array, "b h w c"]


class Exchange(nn.Module):
    """A cell can take the other direction's fit for its own. A far view has too few cells to agree by themselves."""

    @nn.compact
    def __call__(
        self, state: State, field: Field, logit: Map, given: Candidates, extent: Extent
    ) -> tuple[State, Field]:
        """`logit` is that of the confidence in `field`."""
        own_strength = _PICKY * nn.log_sigmoid(logit)
        weight = jnp.where(padding.inside(extent, state.shape), jnp.exp(own_strength), 0)
        theirs, weight, scatter = invert(*_opposite((field, weight)), extent)
        heard, strength = weight / (weight + _FAINT), jnp.log(weight + _FAINT)
        lead, area = strength - own_strength, jnp.abs(theirs.a * theirs.d - theirs.b * theirs.c)
        cues = [strength / 4, lead / 4, jnp.log(scatter + 0.1) / 4, jnp.log(area + 0.02) / 2]
        for x, y in ((theirs.u - field.u, theirs.v - field.v), given.miss(theirs)):
            cues += [log_length(x, y), 2 / (1 + (x * x + y * y) / (1 + area))]
        state, dial = _updated(state, [heard * cue for cue in cues])
        share = heard * nn.sigmoid(lead - 2 + 4 * dial)
        return state, Field(*(own + share * (new - own) for own, new in zip(field, theirs, strict=True)))


class Look(nn.Module):
    """A cell weighs the other image's cells around its fit, however badly they did against the whole image."""

    @nn.compact
    def __call__(self, state: State, field: Field, given: Candidates, extent: Extent) -> tuple[State, Field]:
        near = scores_near(given, *_opposite((given, extent)), field.u, field.v)
        dials = nn.Dense(3, precision=EXACT, name="dials")(state)
        sharpness, pull, discount = jnp.unstack(dials, axis=-1)
        squared, score = near.x**2 + near.y**2, near.there + nn.sigmoid(discount) * near.back
        shares = nn.softmax(2 * nn.sigmoid(sharpness) * score - 2 * nn.sigmoid(pull - 1) * squared, axis=0)
        x, y, there, back, raw, spread = ((shares * part).sum(axis=0) for part in (*near, squared))
        contrast, variance = there - near.there.mean(axis=0), spread - x * x - y * y
        state, dial = _updated(state, [there / 4, back / 4, raw / 10, contrast / 2, 2 * variance, log_length(x, y)])
        share = 1.5 * nn.sigmoid(2 * dial - 1)
        return state, field._replace(u=field.u + share * x, v=field.v + share * y)


def _updated(state: State, cues: list[Map]) -> tuple[State, Map]:
    """The state after these cues, and a dial for how far to follow them. The layers belong to the calling module."""
    seen, width = jnp.concatenate([state, jnp.stack(cues, axis=-1)], axis=-1), state.shape[-1]
    hidden = nn.relu(nn.Dense(2 * width, precision=EXACT, name="cues")(seen))
    output = nn.Dense(1 + width, precision=EXACT, name="update")(hidden)
    return state + output[..., 1:], output[..., 0]


def _opposite(maps: T) -> T:
    """The other direction's."""
    return jax.tree.map(lambda x: jnp.concatenate(jnp.split(x, 2)[::-1]), maps)
