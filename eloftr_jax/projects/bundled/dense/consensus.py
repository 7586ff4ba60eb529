"""Consensus: a small network that judges every cell's best match by its neighbours', and nudges it towards them.

It sees positions and scores but no pixels, so what it learns from synthetic pairs holds for real ones.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eloftr_jax.projects.bundled.config import ModelConfig
from eloftr_jax.projects.bundled.dense.candidates import Candidates
from eloftr_jax.projects.bundled.dense.exchange import Exchange, Look, State
from eloftr_jax.projects.bundled.dense.local_fit import Field, Map, Trust, log_length, refit
from eloftr_jax.toolkit import CELL, EXACT, Conv3x3, Extent, in_turn, only_if, padding

WIDTH = 16
# A match moves this many pixels at most. One that was merely interpolated would outvote true parallax.
_REACH = 1.5


class Verdict(NamedTuple):
    points1: Float[Array, "b h w 2"]
    logit: Float[Array, "b h w"]  # of the confidence
    fit: Float[Array, "b h w 2"]  # where the neighbours put the cell's own point, however far that is from its match
    fit_logit: Float[Array, "b h w"]  # of the confidence in that


class Plan(NamedTuple):
    """What sets a round apart, beside its parameters."""

    spacing: int
    tolerance: float
    growth: float

    @classmethod
    def of(cls, index: int, spacing: int) -> "Plan":
        """Early rounds are lenient, since the maps start at zero."""
        return cls(spacing, max(2 * 0.4**index, 0.1), max(2 * 0.1**index, 0.01))


class Round(nn.Module):
    """The state says how far to trust each match. A fit to the trusted ones then updates the field, and the state."""

    widest: int  # of all rounds' spacings
    judges_fit: bool  # or else the match's confidence stands for the fit's

    @nn.compact
    def __call__(
        self, state: State, field: Field, given: Candidates, extent: Extent, plan: Plan
    ) -> tuple[State, Field, Verdict]:
        dials = nn.Dense(5, precision=EXACT, name="dials")(state)
        replace, weight, *factors = jnp.unstack(dials, axis=-1)
        tolerance, growth, decay = (jnp.exp(4 * jnp.tanh(factor / 4)) for factor in factors)
        # A map that magnifies also magnifies the misses.
        stretch = jax.lax.stop_gradient(0.5 + jnp.minimum(sum(entry**2 for entry in field[2:]) / 4, 8))
        tolerance *= stretch * plan.tolerance
        growth *= stretch * plan.growth

        # A cell can offer its last fit in place of its own match, which carries a consensus across gaps.
        share, (miss_u, miss_v) = 1 - nn.sigmoid(replace - 2), given.miss(field)
        weight = nn.sigmoid(2 * weight) * padding.inside(extent, state.shape)
        offer = field.u + share * miss_u, field.v + share * miss_v
        fitted, quality = refit(field, *offer, weight, Trust(tolerance, growth, 0.1 * decay), plan.spacing, self.widest)

        (u, v, a, b, c, d), miss = fitted, given.miss(fitted)
        cues = [
            jnp.log(quality.support) / 4,
            2 * quality.agreement,
            jnp.log(quality.spread) / 4,
            jnp.log1p(quality.lean),
            log_length(u - field.u, v - field.v),
            log_length(*miss),
            2 / (1 + CELL**2 * (miss[0] ** 2 + miss[1] ** 2)),
            2 * log_length(a + d, c - b),  # The map's turn and zoom,
            2 * log_length(a - d, b + c),  # and its shear.
        ]
        mixed = state + nn.Dense(WIDTH, precision=EXACT, name="cues")(jnp.stack(cues, axis=-1))
        mixed = padding.clear(nn.relu(mixed), extent)
        state += 0.5 * Conv3x3(WIDTH, use_bias=True, name="conv")(mixed, extent, slope=0.0)

        head = nn.Dense(2 + self.judges_fit, precision=EXACT, name="verdict")
        output = head(jnp.concatenate([state, mixed], axis=-1))
        away = CELL * jnp.stack(miss, axis=-1)
        away *= jax.lax.rsqrt(1 + jnp.square(away / _REACH).sum(axis=-1, keepdims=True))
        points1 = given.points1 - nn.sigmoid(1 - output[..., :1]) * away
        return state, fitted, Verdict(points1, output[..., 1], CELL * jnp.stack([u, v], axis=-1), output[..., -1])


def _rounds(config: ModelConfig, params: Any, given: Candidates, extent: Extent) -> Verdict:
    """Every round's verdict, stacked, for training. The batch's second half is its first in the other direction."""
    each = Round(max(config.consensus), bool(config.exchanges), parent=None)

    def step(carry: tuple[State, Field, Map], x: Any) -> tuple[tuple[State, Field, Map], Verdict]:
        (state, field, logit), (plan, own, exchanges, between) = carry, x

        def exchange(known: Any) -> Any:
            known = Exchange(parent=None).apply({"params": between[0]}, *known, logit, given, extent)
            return Look(parent=None).apply({"params": between[1]}, *known, given, extent)

        known = only_if(exchanges, exchange, (state, field)) if between else (state, field)
        after: Any = each.apply({"params": own}, *known, given, extent, plan)
        return (*after[:2], after[2].fit_logit), after[2]

    def round_at(index: int, spacing: int) -> Any:
        # All rounds must be alike, so one without an exchange brings another's parameters, and leaves them unused.
        at = (index,) if index in config.exchanges else config.exchanges[:1]
        between = [params[f"{name}{i}"] for i in at for name in ("exchange", "look")]
        return Plan.of(index, spacing), params[f"round{index}"], index in config.exchanges, between

    cues: Any = nn.Dense(WIDTH, precision=EXACT, parent=None).apply({"params": params["cues"]}, given.cues)
    u, v = jnp.unstack(given.points1 / CELL, axis=-1)
    start = nn.relu(cues), Field(u, v, *4 * [jnp.zeros_like(u)]), jnp.zeros_like(u)
    return in_turn(step, start, [round_at(*x) for x in enumerate(config.consensus)])[1]


def judge(
    config: ModelConfig, params: Any, given: Sequence[Candidates], sizes: Sequence[Extent]
) -> list[list[Verdict]]:
    """For both directions, every round's verdict. The last one counts. `params` are the whole network's."""
    shapes = [own.cues.shape[:3] for own in given]
    batch, rows, columns = map(max, *shapes)

    def padded(x: Float[Array, "b h w c"]) -> Float[Array, "b rows columns c"]:
        return jnp.pad(x, ((0, 0), (0, rows - x.shape[1]), (0, columns - x.shape[2]), (0, 0)))

    # One batch for both directions halves the program.
    both, extent = jax.tree.map(lambda x0, x1: jnp.concatenate([padded(x0), padded(x1)]), *given), None
    if shapes[0] != shapes[1] or any(size is not None for size in sizes):
        extent = jnp.concatenate([padding.known(padding.shrink(sizes[i], CELL), shapes[i]) for i in (0, 1)])
    verdicts = _rounds(config, params["consensus"], both, extent)

    def half(first: int, shape: tuple[int, ...]) -> list[Verdict]:
        own = (x[:, first : first + batch, : shape[1], : shape[2]] for x in verdicts)
        return list(map(Verdict, *own))

    return [half(0, shapes[0]), half(batch, shapes[1])]
