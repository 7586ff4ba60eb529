"""Tiny stand-ins for what later matchers change, built on public names alone."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from eloftr_jax import functional


class Stateful(functional.Transformer):
    """CoMatch, VMatcher: a score of how likely each cell is seen in both images passes from layer to layer."""

    @nn.compact
    def __call__(self, x0, x1, extent0, extent1, position_scale):
        seen0, seen1 = (jnp.ones_like(x[..., :1]) for x in (x0, x1))
        for index in range(2):
            layer, score = self.layer(f"cross{index}"), nn.Dense(1, name=f"seen{index}")
            x0 = layer(x0, x1 * seen1, extent0, extent1, None)
            x1 = layer(x1, x0 * seen0, extent1, extent0, None)
            seen0, seen1 = (nn.sigmoid(score(x)) * before for x, before in ((x0, seen0), (x1, seen1)))
        return x0, x1, {"seen": seen0}, {"seen": seen1}


class BothPoints(functional.PaperHead):
    """CoMatch: both points move. It also hands on what the transformer gave it."""

    @nn.compact
    def refine(self, d0, d1, cells):
        found = super().refine(d0, d1, cells)
        shift = nn.tanh(nn.Dense(2, name="shift")(functional.windows(d0, cells.cell0).mean(axis=(2, 3))))
        seen = d0.extras["seen"].reshape(found.valid.shape)
        return found.replace(keypoints0=found.keypoints0 + shift / 2, extras={"seen": seen})

    def loss(self, outputs, batch):
        found = outputs.matches
        truth = functional.warp(batch, found.keypoints0)
        miss = jnp.log1p(jnp.square(truth.points - found.keypoints1).sum(axis=-1))
        return {"both": outputs.mean(miss, found.valid & truth.known)}


class Colour(nn.Module):
    """JamMa: a backbone of its own, on RGB, which hands each cell's colour to the transformer."""

    config: functional.ModelConfig
    mode: functional.Mode
    width: int

    @nn.compact
    def __call__(self, image, size):
        x, maps = image, []
        for width in (self.width, self.width, self.config.widths[-1]):
            x = nn.BatchNorm(not self.mode.train, momentum=0.9)(nn.Conv(width, (3, 3), 2)(x))
            maps.append(x := nn.tanh(x))
        return functional.Pyramid(*maps, size, extras={"colour": image[:, 4::8, 4::8]})


class JointScan(nn.Module):
    """JamMa: one recurrence over the cells of both images."""

    config: functional.ModelConfig
    mode: functional.Mode

    @nn.compact
    def __call__(self, x0, x1, extent0, extent1, position_scale, extras):
        maps = [x + nn.Dense(x.shape[-1])(more["colour"]) for x, more in zip((x0, x1), extras, strict=True)]
        cells = jnp.concatenate([x.reshape(len(x), -1, x.shape[-1]) for x in maps], axis=1)
        keep = nn.sigmoid(self.param("keep", nn.initializers.zeros, cells.shape[-1:]))
        states = jax.lax.scan(lambda state, x: (keep * state + x,) * 2, cells[:, 0] * 0, cells.swapaxes(0, 1))[1]
        y0, y1 = jnp.split(cells + 0.1 * states.swapaxes(0, 1), [x0.shape[1] * x0.shape[2]], axis=1)
        return y0.reshape(x0.shape), y1.reshape(x1.shape)


class Regressed(functional.PaperHead):
    """JamMa, EDM, CasP, XoFTR: a learned refinement, which mixes a pair of windows, and a loss of its own."""

    paper_losses = ("coarse",)

    @nn.compact
    def refine(self, d0, d1, cells):
        both = [functional.windows(d, cell, 3, stride=2) for d, cell in ((d0, cells.cell0), (d1, cells.cell1))]
        tokens = jnp.concatenate(both, axis=2).reshape(*cells.valid.shape, 18, -1)
        offset = nn.Dense(2)(nn.gelu(nn.Dense(1)(tokens.mT))[..., 0])
        points0, points1 = (
            functional.cell_points(x, d.coarse.shape[2]) for x, d in ((cells.cell0, d0), (cells.cell1, d1))
        )
        return functional.PaddedMatches(points0, points1 + 4 * nn.tanh(offset), cells.confidence, cells.valid)

    def loss(self, outputs, batch):
        truth = functional.coarse_truth(batch)
        cell0 = jnp.broadcast_to(jnp.arange(truth.valid.shape[1]), truth.valid.shape)
        found = self.refine(
            *outputs.descriptors, functional.CellMatches(cell0, truth.index1, 1.0 * truth.valid, truth.valid)
        )
        miss = found.keypoints1 - functional.warp(batch, found.keypoints0).points
        return outputs.mean(jnp.abs(miss).sum(axis=-1), truth.valid)


class Deeper(nn.Module):
    """EDM, CasP: attention at a coarser scale."""

    config: functional.ModelConfig
    mode: functional.Mode
    factor: int = 4

    @nn.compact
    def __call__(self, x0, x1, extent0, extent1, position_scale):
        attend, side = (
            nn.MultiHeadDotProductAttention(2, dropout_rate=0.1, deterministic=not self.mode.train),
            self.factor,
        )
        small0, small1 = (nn.avg_pool(x, (side, side), (side, side)) for x in (x0, x1))

        def updated(x, own, other):
            message = attend(*(y.reshape(len(y), -1, y.shape[-1]) for y in (own, other))).reshape(own.shape)
            return x + 0.1 * message.repeat(side, axis=1).repeat(side, axis=2)

        return updated(x0, small0, small1), updated(x1, small1, small0)


class Projected(Regressed):
    """XoFTR, SLiM, UltraMatch: a learned projection and temperature before the coarse scores."""

    @nn.compact
    def score(self, d0, d1, *, variant, threshold):
        project, gain = nn.Dense(24, name="project"), jnp.exp(self.param("heat", nn.initializers.zeros, ()))
        d0, d1 = (d._replace(coarse=gain * project(d.coarse)) for d in (d0, d1))
        return super().score(d0, d1, variant=variant, threshold=threshold)


ROWS = {
    "CoMatch, VMatcher": {"transformer": Stateful, "head": BothPoints},
    "JamMa": {"channels": 3, "backbone": {"class": Colour, "width": 8}, "transformer": JointScan, "head": Regressed},
    "EDM, CasP": {"transformer": {"class": Deeper, "factor": 2}, "head": Regressed},
    "XoFTR, SLiM, UltraMatch": {"head": Projected},
}
