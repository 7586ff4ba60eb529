"""Polish: with the other image warped onto one's own by consensus, a small network finds what is left of the motion."""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eloftr_jax.projects.bundled.dense import dense_steps, flow
from eloftr_jax.projects.bundled.dense.consensus import Verdict
from eloftr_jax.projects.bundled.dense.dense_steps import Planes
from eloftr_jax.toolkit import CELL, Conv3x3, Extent, Linear, compare, local_contrast, merge, padding

# Pixels between the stage's answers.
STRIDE = 4
WIDTH, LOW_WIDTH = 32, 48
# The sigmas of the wider windows, in strides.
_WINDOWS = 1.0, 2.5
PROPOSALS = 1 + 2 * len(_WINDOWS)
# The sigma of a photo's own blur, in its pixels.
_SOFTNESS = 0.4

State = Float[Array, "b h/4 w/4 c"]
# One's own, and the other.
Images = tuple[Float[Array, "b h w"], Float[Array, "b y x"]]


class Features(NamedTuple):
    half: Planes
    quarter: Planes
    context: State


class Answer(NamedTuple):
    shift: Float[Array, "b h/4 w/4 2"]  # to where the own image has what the warped one shows
    logit: Float[Array, "b h/4 w/4"]  # of the confidence


def _conv(
    name: str, x: Float[Array, "b h w i"], width: int, extent: Extent, stride: int = 1
) -> Float[Array, "b y x o"]:
    return Conv3x3(width, stride, use_bias=True, name=name)(x, extent, slope=0.0)


class Encoder(nn.Module):
    @nn.compact
    def __call__(self, image: Float[Array, "b h w 1"], size: Extent) -> Features:
        x, planes = image, []
        for stride, width in ((2, WIDTH // 2), (4, WIDTH)):
            extent = padding.shrink(size, stride)
            x = _conv(f"conv{stride}", _conv(f"down{stride}", x, width, extent, stride=2), width, extent)
            planes.append(compare("io,bhwi->obhw", Linear(width // 2, name=f"planes{stride}").matrix(width), x))
        return Features(planes[0], planes[1], x)


class Round(nn.Module):
    """Windows of several sizes each propose a step, and a small U-Net blends them."""

    @nn.compact
    def __call__(self, state: State, own: Features, other: Features, size: Extent) -> tuple[State, Answer]:
        extent, cells = padding.shrink(size, STRIDE), padding.shrink(size, CELL)
        steps, signs = dense_steps.propose(own.half, other.half, own.quarter, other.quarter, size, sigmas=_WINDOWS)
        steps *= jnp.array([2, *len(_WINDOWS) * [2, STRIDE]])[:, None, None, None]  # to pixels

        seen = jnp.concatenate([steps / 2, signs]).reshape(-1, *state.shape[:3])
        # Transposed after the product, or the CPU's compiler would solve each step inside a slow copy.
        mixed = compare("ko,kbhw->obhw", Linear(WIDTH, name="steps").matrix(len(seen)), seen)
        x = state + jnp.moveaxis(mixed / 2, 0, -1)
        x += Linear(WIDTH, name="context")(own.context) / 2
        x = _conv("first", padding.clear(nn.relu(x), extent), WIDTH, extent)
        low = _conv("down", x, LOW_WIDTH, cells, stride=2)
        for index in range(2):
            low += _conv(f"low{index}", low, LOW_WIDTH, cells) / 2
        x = merge(x, Linear(WIDTH, name="skip").matrix(WIDTH), Linear(WIDTH, name="up")(low), cells)
        x += _conv("last", padding.clear(nn.relu(x), extent), WIDTH, extent) / 2

        output = compare("io,bhwi->obhw", Linear(3 + PROPOSALS, name="answer").matrix(WIDTH), x)
        shift = sum(jnp.unstack(steps * (output[3:] + 0.15), axis=1)) + output[:2]
        return x / 2, Answer(jnp.moveaxis(shift, 0, -1), output[2])


class Polish(nn.Module):
    rounds: int

    @nn.compact
    def __call__(
        self, images: Float[Array, "b h w 2"], cues: Float[Array, "b h/8 w/8 2"], size: Extent
    ) -> list[Answer]:
        """Every round's answer, for training. `images` holds the own image and the warped one."""
        image, warped = (local_contrast(padding.clear(images[..., i, None], size), size) for i in (0, 1))
        encoder, extent = Encoder(name="encoder"), padding.shrink(size, STRIDE)
        other = encoder(padding.clear(warped, size), size)
        answers: list[Answer] = []
        state = Linear(WIDTH, name="cues")(flow.spread(cues, padding.shrink(size, CELL), CELL // STRIDE))
        shift, moved = jnp.zeros(()), image
        for index in range(self.rounds):
            if index:
                shift = jax.lax.stop_gradient(answers[-1].shift)
                moved = flow.sample(image[..., 0], size, flow.grid(image.shape) + flow.spread(shift, extent, STRIDE))[
                    ..., None
                ]
            state, answer = Round(name=f"round{index}")(state, encoder(padding.clear(moved, size), size), other, size)
            answers.append(answer._replace(shift=shift + answer.shift))
        return answers


def polish(
    rounds: int, params: Any, images: Images, sizes: tuple[Extent, Extent], verdict: Verdict
) -> tuple[Float[Array, "b h w 2"], Float[Array, "b h w 2"], Float[Array, "b h w"], Bool[Array, "b h w"]]:
    """For every `STRIDE`th pixel: a point in each image, the confidence's logit, and whether it is not padding."""
    warped, cues, points = warp_by(verdict, sizes[0], images[1], sizes[1])
    both = jnp.stack([images[0], warped], axis=-1)
    answers: Any = Polish(rounds, parent=None).apply({"params": params["polish"]}, both, cues, sizes[0])
    shift, logit = answers[-1]
    real = padding.inside(padding.shrink(sizes[0], STRIDE), logit.shape)
    return flow.grid(logit.shape, STRIDE) + shift, points, logit, real


def warp_by(
    verdict: Verdict, size: Extent, other: Float[Array, "b y x"], other_size: Extent
) -> tuple[Float[Array, "b h w"], Float[Array, "b h/8 w/8 2"], Float[Array, "b h/4 w/4 2"]]:
    """The other image in one's own frame, the cues, and the points that every `STRIDE`th pixel was read at."""
    extent = padding.shrink(size, CELL)
    points, cues = flow.spread(verdict.fit, extent, CELL), _cues(verdict, extent)
    other = flow.soften(other, other_size, _sigma_for(cues[..., 1], verdict.fit_logit, extent))
    return flow.sample(other, other_size, points), cues, points[:, ::STRIDE, ::STRIDE]


def _sigma_for(log_zoom: Float[Array, "b h w"], logit: Float[Array, "b h w"], extent: Extent) -> Float[Array, " b"]:
    """The blur that keeps a view from aliasing when it is shrunk as the confident fits say."""
    weight, real = jnp.square(nn.sigmoid(logit)), padding.inside(extent, logit.shape)
    total, count = (jnp.where(real, x, 0).sum(axis=(1, 2)) for x in (weight * log_zoom, weight))
    area = jnp.exp(2 * total / (count + 1e-3))
    return jax.lax.stop_gradient(_SOFTNESS * jnp.sqrt(jnp.maximum(area - 1, 0.1)))


def _cues(verdict: Verdict, extent: Extent) -> Float[Array, "b h w 2"]:
    """Consensus's logit, and the log of how much larger the other view shows a cell."""
    half = flow.spread(verdict.fit, extent, 2)
    across, down = (x - verdict.fit for x in (half[:, ::2, 1::2], half[:, 1::2, ::2]))
    area = (across[..., 0] * down[..., 1] - across[..., 1] * down[..., 0]) / 16
    return jnp.stack([verdict.fit_logit / 4, jnp.log(jnp.clip(area, 1 / 32, 32)) / 2], axis=-1)
